"""The one reader of tables in text: for frames, sites, labels and parameters."""
