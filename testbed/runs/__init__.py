"""The run folder: writing it so that it is valid at every instant, and reading it back."""
