"""Each kind of results file, read into one table with a row for each result."""
