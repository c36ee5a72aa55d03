# One Pluto on a cable: TX -> 30 dB attenuator -> RX. Never join the two ports without one.
# Ten devices take turns on it, and their captures are summed. Start with `airgrad doctor one-pluto`.
version: 1
devices: 10
antennas: 1
rounds: 30
link: pluto
access: sequential
receiver: lowrank  # the only one that separates ten devices with one antenna and one channel

radio:
  carrier_hz: 915 MHz
  sample_rate_hz: 2 MS/s
  capture_buffers: 32  # 0.8 s, for the pauses of the host
  adaptive_lead: true
  transmitters: ["ip:192.168.2.1"]  # the factory address; one radio in both roles needs ip:
  receivers: ["ip:192.168.2.1"]
  tx_gain_db: -30
  rx_gain_db: 30

sync:
  kalman: true  # real crystals flicker

frame:
  subcarriers: 800  # DC and the band edges stay empty
  prefix: 64  # this and the window leave room for the radios' filters and what remains of delays
  pilot_window: 32
