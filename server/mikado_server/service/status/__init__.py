"""What the service says about itself: counts, metrics, the log and systemd's watchdog."""
