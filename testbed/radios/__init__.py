"""What all kinds of radio share: the driver interface, its errors, and a streaming process."""
