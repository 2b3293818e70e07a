"""Which shot and image a frame belongs to, and that shot's parameters."""
