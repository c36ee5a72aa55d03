"""What lies between the emulated radios' connectors: who sent what, and what a receiver hears."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dsp.impairments import Clock, ImpairedAir, Waveform
from dsp.seeds import stream
from testbed.config.radio import Radio
from testbed.config.schema import Config
from testbed.emulator.wiring import Wiring
from testbed.setup.channels import channel_source
from testbed.setup.impairments import impairments_of

_REFERENCE = Radio.model_validate({})  # `impairments.snr_db` holds at the default gains
_ADC_FULL_SCALE = 2048
_IDLE_SAMPLES = 2**18
_IN_TUNE_HZ = 100
_EARLY_SAMPLES = 128  # an interpolated burst begins a little before its first sample
_ECHO_SAMPLES = 8192  # more than any channel's delay spread


@dataclass(frozen=True)
class Tuning:
    """The settings of one side of a radio. `gain_db` has one value a channel."""

    sample_rate_hz: int
    carrier_hz: int
    gain_db: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Emission:
    """Counts `first` to `stop` of a transmitter, at which it sends samples[count - origin].

    `samples` repeats, and `stop` is infinite, for a cyclic buffer.
    """

    transmitter: int
    tuning: Tuning
    first: int
    stop: float
    origin: int
    samples: np.ndarray
    start_s: float
    stop_s: float
    draw: int


class Medium:
    """The impaired air between a bench's radios. All but `render` needs the bench's lock."""

    def __init__(self, config: Config, radios: Sequence[Wiring]) -> None:
        self._config = config
        self._radios = radios
        self._antennas = [
            radio.channels
            for radio in sorted(radios, key=lambda radio: radio.receiver or 0)
            if radio.receiver is not None
        ]
        self._transmitters = sum(radio.transmitter is not None for radio in radios)
        self._emissions: list[Emission] = []
        self._rng = stream(config.seed, "idle noise")
        self._air = lru_cache(8)(self._build_air)
        self._taps = lru_cache(8)(channel_source(config).draw)
        self._idle = lru_cache(2 * len(radios))(self._record_idle)
        self._taps(1)  # a bad channel is refused now, not in a client's thread

    def clock(self, wiring: Wiring, sending: bool, tuning: Tuning) -> Clock:
        """The clock of one side of a radio."""
        air = self._air(tuning.sample_rate_hz, tuning.carrier_hz)
        if wiring.transmitter is not None and (sending or wiring.receiver is None):
            return air.device_clocks[wiring.transmitter]
        return air.radio_clocks[wiring.receiver or 0]

    def emit(
        self, wiring: Wiring, tuning: Tuning, first: int, samples: np.ndarray, cyclic: bool
    ) -> None:
        """Put a buffer on the air from the transmitter's count `first` on."""
        if wiring.transmitter is None:
            return
        low, high = (0, math.inf) if cyclic else np.flatnonzero(samples)[[0, -1]] + (0, 1)
        start_s = float(self.clock(wiring, True, tuning).time_of(first + low))
        stop_s = start_s + (high - low) / tuning.sample_rate_hz
        draw = self._draw(wiring.transmitter, start_s, len(samples) / tuning.sample_rate_hz)
        span = (first + int(low), first + high, first)
        self._emissions.append(
            Emission(wiring.transmitter, tuning, *span, samples, start_s, stop_s, draw)
        )

    def retune(self, wiring: Wiring, now_s: float, tuning: Tuning | None) -> None:
        """Send what is still queued with other settings, or with None not at all."""
        kept = []
        for sent in self._emissions:
            if sent.transmitter != wiring.transmitter or sent.stop_s <= now_s:
                kept.append(sent)
                continue
            cut = math.ceil(self.clock(wiring, True, sent.tuning).count_at(now_s))
            if cut > sent.first:
                kept.append(replace(sent, stop=min(cut, sent.stop), stop_s=now_s))
                sent = replace(sent, first=cut, start_s=now_s)
            if tuning and sent.first < sent.stop:
                kept.append(replace(sent, tuning=tuning))
        self._emissions = kept

    def forget(self, wanted_s: Sequence[tuple[float, float]]) -> None:
        """Drop every emission that overlaps none of these spans of time."""
        self._emissions = [
            sent for sent in self._emissions if any(_overlaps(sent, *span) for span in wanted_s)
        ]

    def audible(self, tuning: Tuning, start_s: float, stop_s: float) -> list[Emission]:
        """What reaches a receiver in a span of time. It hears only radios tuned as it is."""
        return [
            sent
            for sent in self._emissions
            if _overlaps(sent, start_s, stop_s)
            and sent.tuning.sample_rate_hz == tuning.sample_rate_hz
            and abs(sent.tuning.carrier_hz - tuning.carrier_hz) < _IN_TUNE_HZ
        ]

    def render(
        self, wiring: Wiring, tuning: Tuning, first: int, count: int, heard: Sequence[Emission]
    ) -> np.ndarray:
        """A receiver's ADC codes from its count `first` on: int16 (count, I and Q of each channel).

        A buffer in which nobody sends is cut from a recording of the receiver's own noise.
        """
        radio = wiring.receiver or 0
        if wiring.receiver is None:
            heard = []
        if heard or count > _IDLE_SAMPLES // 2:
            return self._capture(radio, tuning, first, count, heard)
        start = self._rng.integers(_IDLE_SAMPLES - count)
        return self._idle(radio, tuning)[start : start + count]

    def _record_idle(self, radio: int, tuning: Tuning) -> np.ndarray:
        return self._capture(radio, tuning, -2 * _IDLE_SAMPLES, _IDLE_SAMPLES, [])

    def _capture(
        self, radio: int, tuning: Tuning, first: int, count: int, heard: Sequence[Emission]
    ) -> np.ndarray:
        air = self._air(tuning.sample_rate_hz, tuning.carrier_hz)
        window = [first - _ECHO_SAMPLES, first + count + _EARLY_SAMPLES]
        window_s = air.radio_clocks[radio].time_of(window)
        bursts = []
        for sent in heard:
            low, high = air.device_clocks[sent.transmitter].count_at(window_s)
            counts = np.arange(max(sent.first, int(low)), int(min(sent.stop, high)))
            if len(counts):
                samples = sent.samples[(counts - sent.origin) % len(sent.samples)]
                gain_db = sent.tuning.gain_db[0] - float(np.mean(_REFERENCE.tx_gain_db))
                taps = self._taps(sent.draw)[:, :, sent.transmitter]
                bursts.append(Waveform(sent.transmitter, int(counts[0]), samples, gain_db, taps))
        gains_db = np.resize(tuning.gain_db, self._antennas[radio]) - _REFERENCE.rx_gain_db
        taps = self._taps(1)[:, :, : self._transmitters]
        field = air.capture(radio, first, count, bursts, taps, list(gains_db))
        rails = np.ascontiguousarray(field.T).view(np.float32) * _ADC_FULL_SCALE
        return np.clip(np.rint(rails), -_ADC_FULL_SCALE, _ADC_FULL_SCALE - 1).astype("<i2")

    def _draw(self, transmitter: int, start_s: float, buffer_s: float) -> int:
        """Which of the channel's draws applies. A burst keeps the one with which it began."""
        coherence_s = self._config.impairments.coherence_s
        for sent in reversed(self._emissions):
            if sent.transmitter == transmitter and start_s - sent.stop_s < 2 * buffer_s:
                return sent.draw
        return 1 + int(start_s / coherence_s) if coherence_s else 1

    def _build_air(self, sample_rate_hz: int, carrier_hz: int) -> ImpairedAir:
        both = {
            radio.transmitter: radio.receiver
            for radio in self._radios
            if radio.transmitter is not None and radio.receiver is not None
        }
        limits = impairments_of(self._config)
        size = (self._transmitters, self._antennas)
        return ImpairedAir(self._config.seed, *size, sample_rate_hz, carrier_hz, limits, both)


def _overlaps(sent: Emission, start_s: float, stop_s: float) -> bool:
    early_s, echo_s = (n / sent.tuning.sample_rate_hz for n in (_EARLY_SAMPLES, _ECHO_SAMPLES))
    return sent.start_s - early_s < stop_s and sent.stop_s + echo_s > start_s
