"""Arrays in, arrays out: the signal processing of the uplink."""
