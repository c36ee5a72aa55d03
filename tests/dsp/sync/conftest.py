"""The whole uplink in memory: the synchroniser, the nodes and the impaired air."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest

import receivers
from dsp.frame import FrameFormat
from dsp.impairments import Burst, ImpairedAir, Impairments
from dsp.ofdm import Ofdm, centred_subcarriers
from dsp.pilots import Pilots
from dsp.seeds import complex_normal, stream
from dsp.sync import Settings, Synchroniser, burst

RATE_HZ = 2e6


@dataclass
class Outcome:
    sent: np.ndarray  # (devices, symbols, subcarriers)
    plans: list = field(default_factory=list)
    digests: list = field(default_factory=list)
    errors: dict = field(default_factory=dict)  # device -> NMSE, not in dB

    @property
    def kinds(self):
        return [plan.kind for plan in self.plans]

    @property
    def events(self):
        return "\n".join(event for digest in self.digests for event in digest.events)

    @property
    def nmse_db(self):
        return 10 * np.log10(np.mean(list(self.errors.values())))

    @property
    def worst_db(self):
        return 10 * np.log10(max(self.errors.values()))


class Loop:
    def __init__(
        self,
        devices=4,
        antennas=(2, 2),
        *,
        seed=0,
        symbols=6,
        taps=10,
        carrier_hz=915e6,
        pause_s=0.5,
        uncertainty_s=5e-3,
        transmitters=None,
        settings=None,
        ideal=False,
        **impairments,
    ):
        self.devices, self.seed, self.symbols, self.taps = list(range(devices)), seed, symbols, taps
        self.pause = round(pause_s * RATE_HZ)
        ofdm = Ofdm(1024, 64, centred_subcarriers(768))
        self.format = FrameFormat(Pilots(ofdm, devices, window=32, blocks=2))
        limits = Impairments(**impairments)
        limits = limits.with_ideal_clocks() if ideal else limits
        transmitters = transmitters or devices
        self.air = ImpairedAir(seed, transmitters, antennas, RATE_HZ, carrier_hz, limits)
        self.shape = (taps, sum(antennas), transmitters)
        self.sync = Synchroniser(self.format, antennas, RATE_HZ, carrier_hz, settings or Settings())
        for number in range(transmitters):
            self.sync.forget(number, 0, uncertainty_s * RATE_HZ)
        for radio in range(1, len(antennas)):
            self.sync.forget_radio(radio, 0, uncertainty_s * RATE_HZ)
        self.now = self.rounds = self.latency = 0
        self.on_air = []
        self.late = dict.fromkeys(range(transmitters), 0)  # samples that each stream has slipped
        self.skipped = [0] * len(antennas)  # samples that each radio has dropped
        self.before = lambda plan: None  # these three are where a test makes trouble
        self.send = lambda plan, one: [one]
        self.receive = lambda plan, radio, capture: capture

    def gradients(self):
        """Sparse and heavy-tailed, as a tenth of a batch-1 MNIST gradient is non-zero."""
        rng = stream(self.seed, "gradients", self.rounds)
        shape = (len(self.devices), self.symbols, self.format.ofdm.used)
        x = rng.standard_normal(shape) * rng.exponential(size=shape) * (rng.random(shape) < 0.1)
        return (x / np.sqrt(np.mean(x**2, axis=(1, 2), keepdims=True))).astype(np.float32)

    def begin(self, sent=None):
        self.rounds += 1
        self.now += self.pause
        self.channel = complex_normal(
            stream(self.seed, "h", self.rounds), self.shape, 1 / self.taps
        )
        self.sync.new_round()
        return Outcome(self.gradients() if sent is None else sent)

    def round(self, sent=None):
        outcome = self.begin(sent)
        digest = self.frame(outcome, self.devices)
        return self.decode(outcome, digest.samples[digest.antennas], digest.found)

    def frame(self, outcome, devices):
        frames = self.format.build(self.devices, outcome.sent)
        for _ in range(100):
            plan = self.sync.plan(devices, self.now + self.latency, outcome.sent.shape[1])
            self.before(plan)
            sent = []
            for number, correction in plan.corrections.items():
                device = plan.devices[number]
                first, samples = burst(self.format, plan.kind, device, correction, frames[device])
                bursts = self.send(plan, Burst(number, first + self.late[number], samples))
                self.on_air += bursts or []
                sent += [] if bursts is None else [number]
            captures = [
                self.receive(plan, radio, self.capture(radio, *window))
                for radio, window in enumerate(plan.windows)
            ]
            digest = self.sync.digest(plan, captures, sent)
            self.now = plan.end
            self.on_air = self.on_air[-6 * len(self.devices) :]
            outcome.plans.append(plan)
            outcome.digests.append(digest)
            if digest.samples is not None:
                return digest
        raise AssertionError(f"no frame after {outcome.kinds}")

    def capture(self, radio, first, count):
        first += self.skipped[radio]
        return self.air.capture(radio, first, count, self.on_air, self.channel)

    def decode(self, outcome, samples, found):
        if not found:
            return outcome
        pilots, y = self.format.split(self.format.demodulate(samples))
        fit = self.format.pilots.fit(pilots)
        coefficients = fit.coefficients.mean(axis=0)[found]
        h = (coefficients @ self.format.pilots.basis.T).transpose(2, 1, 0)
        scale = 1 / np.sqrt(fit.noise)
        x = receivers.cs(y * scale, h * scale[:, None], 1.1).transpose(2, 0, 1)
        errors = np.mean((x - outcome.sent[found]) ** 2, axis=(1, 2))
        return replace(outcome, errors=dict(zip(found, errors, strict=True)))


@pytest.fixture(scope="session")
def make_loop():
    return Loop
