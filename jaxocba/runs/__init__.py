"""One run: its inputs, its steps and its result."""
