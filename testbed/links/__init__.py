"""The ways in which gradients reach the server."""
