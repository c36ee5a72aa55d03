"""The air between free-running radios: bursts in, what a receiving radio's ADCs show out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dsp.impairments.clock import Clock, draw_clock
from dsp.impairments.frontend import draw_mixer, quantise
from dsp.impairments.noise import phase_noise, white_noise
from dsp.impairments.settings import Impairments
from dsp.resample import REACH, interpolate
from dsp.seeds import stream

NOMINAL_DBFS = -12.0
"""The level at the DAC for which `Impairments.snr_db` holds."""

_ADC_LOAD_DBFS = -18.0  # noise and all devices at the nominal level; the rest is for peaks
_KNOT_SPACING = 4096  # the clocks are straight lines over this many samples


@dataclass(frozen=True, eq=False)
class Waveform:
    """Samples that a device sends from its own count `first` on; full scale is 1."""

    device: int
    first: int
    samples: np.ndarray
    gain_db: float = 0.0
    """Analogue gain after the DAC, relative to the setting for which the SNR is stated."""
    taps: np.ndarray | None = None
    """(taps, antennas): a channel for this burst alone, in place of its device's."""


class ImpairedAir:
    """Devices and receiving radios, each with its own crystal and front end.

        DAC -> mixer -> phase noise -> path loss -> clock and carrier offset -> taps
            -> sum -> phase noise -> thermal noise -> mixer -> ADC

    No capture depends on an earlier one, so windows may be rendered in any order and size, and
    the time between them costs nothing. `antennas` holds each receiving radio's number of antennas.
    `transceivers` maps a device to the receiving radio whose crystal it shares.

    The attributes are the truth, for tests and scorers: `device_clocks`, `radio_clocks`,
    `path_gain` (devices,) as amplitudes from DAC to ADC, and `noise_power` (antennas,) at the ADC.
    """

    def __init__(
        self,
        seed: int,
        devices: int,
        antennas: Sequence[int],
        sample_rate_hz: float,
        carrier_hz: float,
        impairments: Impairments,
        transceivers: Mapping[int, int] | None = None,
    ) -> None:
        if devices < 1 or not antennas or min(antennas) < 1:
            raise ValueError(
                f"devices is {devices} and antennas is {list(antennas)}; the air needs a device "
                "and a receiving radio, and each of those radios an antenna"
            )
        self.seed, self.carrier_hz, self.impairments = seed, carrier_hz, impairments
        self._first_antenna = np.cumsum([0, *antennas])
        every_antenna = range(sum(antennas))

        def clocks(purpose: str, number: int) -> list[Clock]:
            rngs = (stream(seed, purpose, index) for index in range(number))
            return [draw_clock(rng, sample_rate_hz, impairments) for rng in rngs]

        self.radio_clocks = clocks("radio clock", len(antennas))
        self.radio_clocks[0] = replace(self.radio_clocks[0], start_s=0.0)
        self.device_clocks = clocks("device clock", devices)
        for device, radio in (transceivers or {}).items():
            start_s = self.device_clocks[device].start_s
            self.device_clocks[device] = replace(self.radio_clocks[radio], start_s=start_s)

        self._tx = [draw_mixer(stream(seed, "tx mixer", k), impairments) for k in range(devices)]
        self._rx = [draw_mixer(stream(seed, "rx mixer", m), impairments) for m in every_antenna]

        snr = 10 ** (impairments.snr_db / 10)
        floor = 10 ** (_ADC_LOAD_DBFS / 10) / (1 + devices * snr)
        loss_db = stream(seed, "path loss").random(devices) * impairments.path_loss_spread_db
        extra_db = stream(seed, "noise figure").random(sum(antennas)) * impairments.noise_spread_db
        self.path_gain = np.sqrt(floor * snr) * 10 ** (-(NOMINAL_DBFS + loss_db) / 20)
        self.noise_power = floor * 10 ** (extra_db / 10)
        self._radiated: WeakKeyDictionary[Waveform, np.ndarray] = WeakKeyDictionary()

    def antennas_of(self, radio: int) -> range:
        """The antennas, counted over all radios, that belong to one receiving radio."""
        return range(self._first_antenna[radio], self._first_antenna[radio + 1])

    def capture(
        self,
        radio: int,
        first: int,
        count: int,
        bursts: Sequence[Waveform],
        taps: np.ndarray,
        gain_db: float | Sequence[float] = 0.0,
    ) -> np.ndarray:
        """`count` samples of a receiving radio from its own count `first` on.

        taps: complex (taps, antennas, devices), over the antennas of all radios. `gain_db` is
        analogue gain before the ADCs, one value or one an antenna.
        Returns complex64 (the radio's antennas, count).
        """
        expected = (len(self.noise_power), len(self.path_gain))
        if taps.shape[1:] != expected:
            raise ValueError(f"taps has shape {taps.shape}; it must be (taps, *{expected})")
        antennas = self.antennas_of(radio)
        field = np.zeros((len(antennas), count), np.complex64)
        for burst in bursts:
            own = taps[:, :, burst.device] if burst.taps is None else burst.taps
            self._add_burst(field, radio, first, burst, own[:, antennas])
        if field.any():
            field *= _rotor(-self._phase_noise_rad("rx phase", radio, first, count))
        gains = np.broadcast_to(10 ** (np.asarray(gain_db) / 20), len(antennas))
        for row, antenna, gain in zip(field, antennas, gains, strict=True):
            noise = white_noise(self.seed, "thermal noise", antenna, first, count)
            row += noise * np.float32(np.sqrt(self.noise_power[antenna]))
            row[:] = self._rx[antenna](row * np.float32(gain))
        return quantise(field, self.impairments.bits)

    def _add_burst(
        self, field: np.ndarray, radio: int, first: int, burst: Waveform, taps: np.ndarray
    ) -> None:
        """Add to `field` (antennas, count) the part of a burst that falls into it."""
        sender, listener = self.device_clocks[burst.device], self.radio_clocks[radio]
        ends = [burst.first - REACH, burst.first + len(burst.samples) + REACH]
        arrives, leaves = listener.count_at(sender.time_of(ends))
        memory = len(taps) - 1
        start = max(first, int(np.floor(arrives)))
        stop = min(first + field.shape[1], int(np.ceil(leaves)) + memory)
        if start >= stop or not len(burst.samples):
            return
        positions, turns = self._relate(sender, listener, start - memory, stop)
        positions -= burst.first
        low = max(0, int(positions[0]) - REACH - 1)
        sent = self._radiate(burst)[low : max(low, int(positions[-1]) + REACH + 2)]
        heard = interpolate(sent, positions - low) * _rotor(2 * np.pi * (turns - np.rint(turns)))
        echoes = np.ascontiguousarray(sliding_window_view(heard, stop - start))
        field[:, start - first : stop - first] += taps[::-1].T.astype(np.complex64) @ echoes

    def _relate(
        self, sender: Clock, listener: Clock, start: int, stop: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """At the listener's samples: the sender's count, and its carrier's lead in turns."""
        knots = np.arange(start // _KNOT_SPACING, stop // _KNOT_SPACING + 2) * _KNOT_SPACING
        time_s = listener.time_of(knots)
        turns = self.carrier_hz * (sender.ahead_s(time_s) - listener.ahead_s(time_s))
        counts = np.arange(start, stop, dtype=np.float64)
        return np.interp(counts, knots, sender.count_at(time_s)), np.interp(counts, knots, turns)

    def _radiate(self, burst: Waveform) -> np.ndarray:
        """A burst after the transmitter and the path loss, worked out once for all radios."""
        if burst not in self._radiated:
            sent = self._tx[burst.device](quantise(burst.samples, self.impairments.bits))
            phase = self._phase_noise_rad("tx phase", burst.device, burst.first, len(sent))
            gain = self.path_gain[burst.device] * 10 ** (burst.gain_db / 20)
            self._radiated[burst] = sent * _rotor(phase) * np.float32(gain)
        return self._radiated[burst]

    def _phase_noise_rad(self, purpose: str, source: int, first: int, count: int) -> np.ndarray:
        rms = np.float32(np.radians(self.impairments.phase_noise_deg))
        return rms * phase_noise(self.seed, purpose, source, first, count)


def _rotor(phase_rad: np.ndarray) -> np.ndarray:
    """exp(j·phase) as complex64, by way of NumPy's vectorised single-precision sine."""
    phase_rad = phase_rad.astype(np.float32, copy=False)
    rotor = np.empty(len(phase_rad), np.complex64)
    rotor.real, rotor.imag = np.cos(phase_rad), np.sin(phase_rad)
    return rotor
