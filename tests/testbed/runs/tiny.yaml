# Two frames a round, and every kind of state that a checkpoint has to hold.
devices: 4
antennas: 4
rounds: 3
link: model
batch: [1, 4]
dataset: tiny_task:load
model: tiny_task:build
learning: {top_k: 0.5, participation: 0.75}
channel: {taps: 2, noise_power: 0.01}
frame: {fft_size: 32, prefix: 4, pilot_window: 4, max_symbols: 2}
network: {nodes: 1, threads: 1}
