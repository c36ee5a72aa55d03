# The whole radio path without radios: four emulated Plutos send at once to two with two channels
# each, through pyadi-iio and libiio. For a real bench, list its URIs in place of `emulate`.
version: 1
devices: 4
antennas: 4
rounds: 30
link: pluto
access: simultaneous
receiver: cs
# With the paper's batch of 1 and split by class, four devices end anywhere from 38% to 56%, and
# chance hides what the link costs.
batch: 32
learning:
  partition: iid

radio:
  emulate: true
  carrier_hz: 915 MHz
  sample_rate_hz: 2 MS/s
  capture_buffers: 32  # 0.8 s, for the pauses of the host
  adaptive_lead: true

sync:
  kalman: true  # real crystals flicker

frame:
  subcarriers: 800  # DC and the band edges stay empty
  prefix: 64
  pilot_window: 32
