"""M. Seif, R. Tandon and M. Li, "Wireless Federated Learning with Local Differential Privacy",
arXiv 2002.05151: superposition makes each device's privacy leakage fall as 1/√K.

A device clips its whole gradient, and spends most of its power on Gaussian noise. The server hears
the noise of all K devices and of the channel. We measure that noise and the sensitivity on the
link, and Opacus's accountant turns their ratio into ε (`pip install ".[papers]"`).

Departures: all gains are equal, the task is MNIST, and ε is the accountant's, not the paper's
bound. Noise from a seeded generator, and the losses that devices report, are not private.
Reference: we could open only the abstract. The check is its scaling law, and the closed forms.
"""

import matplotlib.pyplot as plt
import numpy as np
from opacus.accountants import RDPAccountant
from torch import nn

import airgrad

WEIGHTS, GAIN, SNR_DB, DELTA = 7850, 2.0, -10, 1e-5


class Clip(airgrad.Compression):
    """To a norm of at most 1. What is clipped off must never be sent later."""

    error_feedback = 0

    def compress(self, update, device):
        return update / max(1, np.linalg.norm(update))

    def expand(self, mean, round):
        return mean


class Noisy(airgrad.Scheme):
    """At a fixed gain, since a header with the gradient's norm would leak it."""

    pilots, budget_on_average = "none", True

    def resources(self, entries):
        return entries

    def encode(self, gradient, device):
        spare_power = 1 - GAIN**2 / self.size
        return GAIN * gradient + device.rng.normal(0, np.sqrt(spare_power), len(gradient)), ()

    def decode(self, frames, block):
        return frames[0].y.real.ravel()[: block.entries] / (GAIN * len(block.devices))


LINK = {"link": "model", "antennas": 1, "channel": {"model": "awgn", "snr_db": SNR_DB}}
LINK |= {"scheme": Noisy, "compression": Clip}


def noise_multiplier(devices):
    """The noise in the mean, over the most by which one device's data can move it."""
    means = []
    for own in (1e3, -1e3):  # the same seed gives both the same noise
        gradients = np.outer(np.arange(devices) == 0, np.full(WEIGHTS, own))
        with airgrad.Uplink(LINK, devices=devices) as uplink:
            means.append(uplink.mean(gradients).mean)
    return np.std(means[0] + means[1]) / 2 / np.linalg.norm(means[0] - means[1])


def epsilon(multiplier, rounds):
    accountant = RDPAccountant()
    for _ in range(rounds):
        accountant.step(noise_multiplier=multiplier, sample_rate=1)
    return accountant.get_epsilon(DELTA, alphas=1 + np.geomspace(0.01, 1000, 500))


paper = airgrad.testing.Reproduction(__doc__, dataset="mnist")
counts, rounds = np.array([1, 10, 100, 300, 1000]), 5 if paper.quick else 50
measured = np.array([noise_multiplier(devices) for devices in counts.tolist()])
expected = np.sqrt(counts + 10 ** (-SNR_DB / 10) / 2) / (2 * GAIN)
for k, ours, theirs in list(zip(counts, measured, expected, strict=True))[::2]:
    near = abs(ours / theirs - 1) < 0.03
    paper.compare(f"Noise multiplier, K = {k}", f"{ours:.3f}", f"closed form: {theirs:.3f}", near)
leakage = [epsilon(multiplier, 1) for multiplier in measured]
slope = np.polyfit(np.log(counts[2:]), np.log(leakage[2:]), 1)[0]
paper.compare("ε of a round, K ≥ 100", f"K^{slope:.2f}", "K^-0.50", abs(slope + 0.5) < 0.08)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), dpi=130, layout="constrained")
left.loglog(counts, leakage, "o-", label="over the air")
left.axhline(leakage[0], color="k", linestyle="--", label="orthogonal access")
left.set(xlabel="Devices", ylabel=f"ε of one round, at δ = {DELTA:g}")
job = {"model": nn.Sequential(nn.Flatten(), nn.Linear(784, 10)), "batch": 50, "rounds": rounds}
job["learning"] = {"partition": "iid", "samples": 50, "optimiser": "sgd", "rate": 0.5}
seeds = 1 if paper.quick else 3
runs = airgrad.sweep(LINK, grid={"devices": counts[2:]}, seeds=seeds, **job, **paper.data)
for (k, own), multiplier in zip(runs.table().groupby("devices"), measured[2:], strict=True):
    label = f"K = {k}, ε = {epsilon(multiplier, rounds):.1f}"
    right.plot(own.groupby("round").accuracy.mean(), label=label)
right.set(xlabel="Round", ylabel="Accuracy")
accuracy = runs.summary().accuracy
found = ", ".join(f"{each:.1%}" for each in accuracy)
paper.compare("Accuracy, K ≥ 100", found, "rises as ε falls", accuracy.is_monotonic_increasing)
left.legend()
right.legend()
paper.finish(figure)
