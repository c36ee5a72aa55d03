# The ZMQ loopback with what real radios add: every device and every pair of antennas has its own
# crystal. Ranging, pre-correction, tracking and power control work from the samples alone.
version: 1
devices: 8
antennas: 8
rounds: 30
link: zmq
receiver: cs

radio:
  carrier_hz: 915 MHz
  sample_rate_hz: 2 MS/s

impairments:
  enabled: true
  crystal_ppm: 25
  start_delay_s: 5 ms
  path_loss_spread_db: 20
  snr_db: 30  # of a device with no extra path loss; the others have less

frame:
  subcarriers: 800  # DC and the band edges stay empty
  prefix: 64
  pilot_window: 32  # the channel's 10 taps, and room for what remains of the delays
