"""ADALM-Pluto radios through pyadi-iio, and their simulated counterparts."""
