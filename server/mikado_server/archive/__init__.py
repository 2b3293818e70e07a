"""Detection on files, from one frame to months of them. See docs/detection.md."""
