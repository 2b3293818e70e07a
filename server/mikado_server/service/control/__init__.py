"""The control socket: its requests, and who answers each."""
