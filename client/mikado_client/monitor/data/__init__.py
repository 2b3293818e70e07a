"""What the monitor knows, and what passes between its threads. No thread and no Qt."""
