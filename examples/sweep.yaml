# Which receiver needs how many antennas? Run it with: airgrad sweep examples/sweep.yaml
version: 1
extends: loopback   # a preset, or a configuration file

set:                # the same in every cell
  link: model
  devices: 40
  rounds: 20

grid:               # every combination
  receiver: [cs, lmmse]
  antennas: [8, 16]
  channel.noise_power: [1, 0.1]

seeds: 3            # 0, 1 and 2; or a list
