"""From a file of results and its parameters to one labelled data set."""
