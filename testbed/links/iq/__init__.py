"""The processes around the server: nodes that host devices, the air, and the receiver."""
