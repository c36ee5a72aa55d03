"""The replaceable parts of an experiment, and the one loader for built-in ones and for users'."""
