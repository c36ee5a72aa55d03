"""The whole uplink in memory: the synchroniser, the nodes and the impaired air."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pytest

import receivers
from dsp.estimation import estimate, whiten
from dsp.frame import FrameFormat
from dsp.impairments import ImpairedAir, RfImpairments, Waveform
from dsp.ofdm import Ofdm, centred_subcarriers
from dsp.pilots import Pilots
from dsp.seeds import complex_normal, stream
from dsp.sync import SyncSettings, burst
from dsp.sync.synchroniser import Synchroniser

RATE_HZ = 2e6


@dataclass
class Outcome:
    sent: np.ndarray  # (devices, symbols, subcarriers)
    plans: list = field(default_factory=list)
    results: list = field(default_factory=list)
    errors: dict = field(default_factory=dict)  # device -> NMSE, not in dB

    @property
    def kinds(self):
        """A letter for each burst: ranging, sounding or data."""
        return "".join(plan.kind[0] for plan in self.plans)

    @property
    def events(self):
        return "\n".join(event for result in self.results for event in result.events)

    @property
    def heard(self):
        return sorted(self.errors)

    @property
    def nmse_db(self):
        return 10 * np.log10(np.mean(list(self.errors.values())))

    @property
    def worst_db(self):
        return 10 * np.log10(max(self.errors.values()))


class Loop:
    def __init__(
        self,
        devices=3,
        antennas=(2, 2),
        *,
        seed=0,
        symbols=4,
        taps=10,
        carrier_hz=915e6,
        pause_s=0.5,
        uncertainty_s=5e-3,
        transmitters=None,
        numerology=(1024, 64, 800, 32),
        settings=None,
        ideal=False,
        **impairments,
    ):
        self.devices, self.seed, self.symbols, self.taps = list(range(devices)), seed, symbols, taps
        self.pause = round(pause_s * RATE_HZ)
        fft_size, prefix, subcarriers, window = numerology
        ofdm = Ofdm(fft_size, prefix, centred_subcarriers(subcarriers))
        self.format = FrameFormat(Pilots(ofdm, devices, window, blocks=2))
        levels = RfImpairments(**impairments)
        levels = levels.with_ideal_clocks() if ideal else levels
        transmitters = transmitters or devices
        self.air = ImpairedAir(seed, transmitters, antennas, RATE_HZ, carrier_hz, levels)
        self.shape = (taps, sum(antennas), transmitters)
        self._arguments = (
            self.format,
            antennas,
            RATE_HZ,
            carrier_hz,
            SyncSettings(**settings or {}),
        )
        self.sync = self.new_synchroniser()
        for number in range(transmitters):
            self.sync.set_coarse_offset(number, 0, uncertainty_s * RATE_HZ)
        for radio in range(1, len(antennas)):
            self.sync.set_radio_coarse_offset(radio, 0, uncertainty_s * RATE_HZ)
        self.now = self.rounds = self.latency = 0
        self.on_air = []
        # (own count, samples): silence that a transmitter put in, or samples that a radio dropped.
        self.underflows = [[] for _ in range(transmitters)]
        self.overflows = [[] for _ in antennas]
        self.before = lambda plan: None  # these three are where a test makes other trouble
        self.send = lambda plan, one: one
        self.receive = lambda plan, radio, capture: capture

    def new_synchroniser(self):
        return Synchroniser(*self._arguments)

    def gradients(self):
        """Sparse and heavy-tailed, as a tenth of a batch-1 MNIST gradient is non-zero."""
        rng = stream(self.seed, "gradients", self.rounds)
        shape = (len(self.devices), self.symbols, self.format.ofdm.used)
        x = rng.standard_normal(shape) * rng.exponential(size=shape) * (rng.random(shape) < 0.1)
        power = np.sum(x**2, axis=(1, 2), keepdims=True) / max(x[0].size, 1)
        return (x / np.sqrt(power)).astype(np.float32)

    def begin(self):
        self.rounds += 1
        self.now += self.pause
        rng = stream(self.seed, "channel", self.rounds)
        self.channel = complex_normal(rng, self.shape, 1 / self.taps)
        self.sync.new_round()
        return Outcome(self.gradients())

    def round(self):
        outcome = self.begin()
        result = self.frame(outcome, self.devices)
        return self.decode(outcome, result.samples[result.antennas], result.found)

    def frame(self, outcome, devices):
        frames = self.format.build(self.devices, outcome.sent)
        for _ in range(60 + 2 * len(self.devices)):
            plan = self.sync.plan(devices, self.now + self.latency, outcome.sent.shape[1])
            self.before(plan)
            sent = []
            for number, correction in plan.corrections.items():
                device = plan.devices[number]
                first, samples = burst(self.format, plan.kind, device, correction, frames[device])
                if one := self.send(plan, Waveform(number, first, samples)):
                    self._transmit(one)
                    sent.append(number)
            captures = [
                self.receive(plan, radio, self._capture(radio, *window))
                for radio, window in enumerate(plan.windows)
            ]
            result = self.sync.process(plan, captures, sent)
            self.now = plan.end
            self.on_air = self.on_air[-3 * len(self.devices) :]  # late ones fall into the next
            outcome.plans.append(plan)
            outcome.results.append(result)
            if result.samples is not None:
                return result
        raise AssertionError(f"no frame after {outcome.kinds}:\n{outcome.events}")

    def decode(self, outcome, samples, found):
        if found:
            pilots, y = self.format.split(self.format.demodulate(samples))
            channel = estimate(self.format.pilots, self.format.pilots.fit(pilots), found)
            x = receivers.cs(*whiten(y, channel)).transpose(2, 0, 1)
            errors = np.mean((x - outcome.sent[found]) ** 2, axis=(1, 2))
            outcome.errors = dict(zip(found, errors, strict=True))
        return outcome

    def _transmit(self, one):
        for at, end, shift in _pieces(one.first, len(one.samples), self.underflows[one.device]):
            samples = one.samples[at - one.first : end - one.first]
            self.on_air.append(Waveform(one.device, at + shift, samples, one.gain_db))

    def _capture(self, radio, first, count):
        pieces = _pieces(first, count, self.overflows[radio])
        return np.hstack(
            [
                self.air.capture(radio, at + shift, end - at, self.on_air, self.channel)
                for at, end, shift in pieces
            ]
        )


def _pieces(first, count, gaps):
    """The unbroken runs of a stream's counts, each with the sum of the gaps before it."""
    cuts = sorted({first, first + count, *(at for at, _ in gaps if first < at < first + count)})
    return [(a, b, sum(size for at, size in gaps if at <= a)) for a, b in pairwise(cuts)]


@pytest.fixture(scope="session")
def make_loop():
    return Loop
