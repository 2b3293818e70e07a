"""The threads behind the window, and their way to the service. No Qt."""
