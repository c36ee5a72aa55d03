"""Messages, sockets, keys and child processes."""
