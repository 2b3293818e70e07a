"""The commands that run the service, look at it or change it."""
