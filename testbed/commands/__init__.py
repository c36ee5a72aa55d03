"""One module for each command, with `HELP`, `add_arguments(parser)` and `main(args) -> int`."""
