# `pluto-emulated`, on a bench with every known impairment of real Plutos. docs/emulator.md says
# which of these levels have a source and which are guesses.
extends: pluto-emulated

impairments:
  carrier_leak_dbfs: -35  # always on
  fir: true  # pyadi-iio's filters, which take 6 dB off the TX level
  compression_dbfs: -6
  allan_deviation: 5.0e-10
  usb_rate_hz: 5 MS/s  # two channels at 2 MS/s take four fifths of it
  round_trip_s: 0.5 ms  # strict request and reply
  real_time: true  # the radios do not wait for the host
  underflow_bit: dead

# What `airgrad doctor` advises for such a bench.
radio:
  tx_gain_db: -18  # 6 dB for the filters, and 6 dB for the weakest device
  buffer_s: 0.05  # half as many requests
  kernel_buffers: 8  # a transmitter rides out a pause of 0.35 s
  lead_s: 0.55
