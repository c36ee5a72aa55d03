"""A bench of emulated Plutos that speak libiio's network protocol on loopback ports."""
