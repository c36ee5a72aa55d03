# Two Plutos with their own crystals, on antennas or through 30 dB of attenuation.
# Ten devices take turns on the first; the second receives. docs/lab.md shows how to set addresses.
extends: one-pluto

radio:
  carrier_hz: 915 MHz  # ISM in the Americas; elsewhere use a cable, or 2450 MHz with frame.max_symbols: 6
  transmitters: ["ip:192.168.2.1"]
  receivers: ["ip:192.168.3.1"]
  tx_gain_db: -30  # on antennas, raise it as `airgrad doctor` advises
  rx_gain_db: 30
