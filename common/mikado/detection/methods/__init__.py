"""The methods besides the fast solver. Each gives a second opinion on a frame that it has fitted."""
