"""One step for each part of the model: it takes a hypothesis, and returns a better one or the same."""
