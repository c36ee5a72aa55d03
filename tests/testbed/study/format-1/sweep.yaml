# The folder `stored` is what the first release made of this file.
set: {link: model, devices: 3, rounds: 2}
grid:
  receiver: [mrc, lmmse]
  batch: [1, [1, 30]]
seeds: 2
