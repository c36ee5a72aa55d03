# True superposition: four Plutos send at once to a rev C or D Pluto in 2r2t mode.
# All five hang on one host, each with its own subnet. docs/lab.md has the wiring.
version: 1
devices: 4
antennas: 2
rounds: 30
batch: 10  # four samples a round, as with the paper's batch of 1, would teach little
link: pluto
access: simultaneous
receiver: lowrank  # with two antennas, it learns best; record a run and replay it to compare

radio:
  carrier_hz: 915 MHz  # ISM in the Americas; elsewhere use cables, or 2450 MHz with frame.max_symbols: 6
  sample_rate_hz: 2 MS/s  # 16 MB/s from the receiver: give it a USB controller of its own
  capture_buffers: 32  # 0.8 s, for the pauses of the host
  adaptive_lead: true
  transmitters:  # device 0 first
    - ip:192.168.2.1
    - ip:192.168.3.1
    - ip:192.168.4.1
    - ip:192.168.5.1
  receivers:
    - uri: ip:192.168.6.1
      channels: 2
  tx_gain_db: -30  # or one for each transmitter, such as [-30, -24, -30, -18]
  rx_gain_db: 30
  simulated_devices: 0  # to put these four among twenty: 16 here, and devices: 20

sync:
  kalman: true  # real crystals flicker

frame:
  subcarriers: 800  # DC and the band edges stay empty
  prefix: 64  # this and the window leave room for the radios' filters and what remains of delays
  pilot_window: 32
