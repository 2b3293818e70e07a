"""The commands that send frames to the service."""
