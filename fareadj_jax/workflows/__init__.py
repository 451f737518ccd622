"""One module for each command: the call, its result type and its tables."""
