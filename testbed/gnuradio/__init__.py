"""IQ streams in the format of GNU Radio's ZMQ blocks. GNU Radio itself is not needed here."""
