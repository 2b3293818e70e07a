"""One module for each command or small family of commands, in a room for each kind of work."""
