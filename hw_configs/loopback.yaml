# The default: IQ samples cross a simulated channel between processes on this machine.
version: 1
devices: 40
antennas: 16
rounds: 30
link: zmq
receiver: cs
csi: pilots   # the receiver estimates every channel from the frame itself
batch: 1
