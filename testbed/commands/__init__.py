"""`arguments` parses every command. Each has a module with `main(args)`, imported when it runs."""
