"""An AD9363's settings as its driver shows them: the attributes, their formats and limits."""

import errno
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from testbed.config.radio import TX_GAIN_RANGE_DB
from testbed.pluto.emulator.fir import Fir, parse_filters

RX, TX = 0, 1

_CARRIERS_HZ = (325_000_000, 3_800_000_000)
_BANDWIDTHS_HZ = ((200_000, 56_000_000), (200_000, 40_000_000))
_SYNTHESISER_STEP_HZ = 2.384
_LOWEST_RATE_HZ = 25_000_000 // 12  # without the FIR filter, which decimates by up to 4 more
_HIGHEST_RATE_HZ = 61_440_000
_GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")


@dataclass(frozen=True)
class Attribute:
    """A sysfs file. `write` raises OSError, or ValueError for what the driver calls invalid."""

    read: Callable[[], str]
    write: Callable[[str], None] | None = None


def constant(text: str) -> Attribute:
    """An attribute that can only be read."""
    return Attribute(lambda: text)


def inert(text: str) -> Attribute:
    """An attribute that keeps what is written to it and affects nothing."""
    kept = [text]
    return Attribute(lambda: kept[0], partial(kept.__setitem__, 0))


class Chip:
    """The transceiver as it is after power-on. Lists are indexed by RX or TX, or by channel."""

    def __init__(self, channels: int, xo_correction_hz: int) -> None:
        self.channels, self._xo_correction_hz = channels, xo_correction_hz
        self.sample_rate_hz = 30_720_000
        self.carrier_hz = [2_400_000_000, 2_450_000_000]
        self.bandwidth_hz = [18_000_000, 18_000_000]
        self.powered_down = [False, False]
        self.rx_gain_db = [71] * channels
        self.gain_mode = ["slow_attack"] * channels
        self.tx_gain_db = [-10.0] * channels
        self.calibrated_at_db = self.tx_gain_db[0]
        """The TX gain at which quadrature and leakage were last calibrated."""
        self._filters: tuple[Fir, Fir] | None = None
        self._fir_on = False

    def fir(self, side: int) -> Fir | None:
        """The filter that is in use, if any."""
        return self._filters[side] if self._filters and self._fir_on else None

    def device_attributes(self) -> dict[str, Attribute]:
        """Those of `ad9361-phy` itself."""
        return {
            "calib_mode": Attribute(lambda: "auto", self._set_calibration),
            "ensm_mode": constant("fdd"),
            "filter_fir_config": Attribute(self._describe_fir, self._load_fir),
            "tx_path_rates": Attribute(self._tx_path_rates),
            "xo_correction": inert(str(self._xo_correction_hz)),
            "xo_correction_available": constant("[39992000 1 40008000]"),
        }

    def filter_attributes(self) -> dict[str, Attribute]:
        """Those of the input channel named `out`."""
        return {"voltage_filter_fir_en": Attribute(lambda: f"{self._fir_on:d}", self._switch_fir)}

    def synthesiser_attributes(self, side: int) -> dict[str, Attribute]:
        """Those of `altvoltage0` (RX) or `altvoltage1` (TX)."""

        def tune(text: str) -> None:
            carrier_hz = _within(int(text), *_CARRIERS_HZ)
            self.carrier_hz[side] = int(carrier_hz - carrier_hz % _SYNTHESISER_STEP_HZ)
            if side == TX:
                self._calibrate()

        def power_down(text: str) -> None:
            self.powered_down[side] = bool(int(text))

        return {
            "frequency": Attribute(lambda: str(self.carrier_hz[side]), tune),
            "frequency_available": constant(_span(*_CARRIERS_HZ)),
            "powerdown": Attribute(lambda: f"{self.powered_down[side]:d}", power_down),
        }

    def rx_attributes(self, channel: int) -> dict[str, Attribute]:
        """Those of the input `voltage0` or `voltage1`."""

        def set_gain(text: str) -> None:
            if self.gain_mode[channel] != "manual":
                raise OSError(errno.EOPNOTSUPP, "the gain control is automatic")
            self.rx_gain_db[channel] = round(_within(float(text), *self._rx_gains_db()))

        def set_mode(text: str) -> None:
            self.gain_mode[channel] = _GAIN_MODES[_GAIN_MODES.index(text)]

        return self._path_attributes(RX) | {
            "gain_control_mode": Attribute(lambda: self.gain_mode[channel], set_mode),
            "gain_control_mode_available": constant(" ".join(_GAIN_MODES)),
            "hardwaregain": Attribute(lambda: f"{self.rx_gain_db[channel]:f} dB", set_gain),
            "hardwaregain_available": Attribute(lambda: _span(*self._rx_gains_db())),
        }

    def tx_attributes(self, channel: int) -> dict[str, Attribute]:
        """Those of the output `voltage0` or `voltage1`."""

        def set_gain(text: str) -> None:
            self.tx_gain_db[channel] = math.ceil(4 * _within(float(text), *TX_GAIN_RANGE_DB)) / 4

        return self._path_attributes(TX) | {
            "hardwaregain": Attribute(lambda: f"{self.tx_gain_db[channel]:f} dB", set_gain),
            "hardwaregain_available": constant("[{:f} 0.250000 {:f}]".format(*TX_GAIN_RANGE_DB)),
        }

    def _path_attributes(self, side: int) -> dict[str, Attribute]:
        def set_bandwidth(text: str) -> None:
            low, high = _BANDWIDTHS_HZ[side]
            self.bandwidth_hz[side] = min(max(int(text), low), high)  # the driver clamps silently
            self._calibrate()

        def set_rate(text: str) -> None:
            self.sample_rate_hz = int(_within(int(text), *self._rates_hz()))

        return {
            "rf_bandwidth": Attribute(lambda: str(self.bandwidth_hz[side]), set_bandwidth),
            "rf_bandwidth_available": constant(_span(*_BANDWIDTHS_HZ[side])),
            "sampling_frequency": Attribute(lambda: str(self.sample_rate_hz), set_rate),
            "sampling_frequency_available": Attribute(lambda: _span(*self._rates_hz())),
        }

    def _rx_gains_db(self) -> tuple[int, int]:
        return (-1, 73) if self.carrier_hz[RX] <= 1_300_000_000 else (-3, 71)

    def _rates_hz(self) -> tuple[int, int]:
        lowest_hz = _LOWEST_RATE_HZ // self._decimation()
        return lowest_hz, _HIGHEST_RATE_HZ // self.channels

    def _load_fir(self, text: str) -> None:
        self._filters = parse_filters(text)

    def _describe_fir(self) -> str:
        rx, tx = [f"{len(fir.taps)},{fir.factor}" for fir in self._filters or ()] or ["0,0"] * 2
        return f"FIR Rx: {rx} Tx: {tx}"

    def _decimation(self) -> int:
        return fir.factor if (fir := self.fir(RX)) else 1

    def _set_calibration(self, text: str) -> None:
        if text.startswith("tx_quad"):
            if self.powered_down[TX]:
                raise OSError(errno.EFAULT, "the calibration needs the TX synthesiser")
            self._calibrate()
        elif text not in ("auto", "manual", "manual_tx_quad", "rf_dc_offs"):
            raise ValueError("no such calibration")

    def _calibrate(self) -> None:
        self.calibrated_at_db = self.tx_gain_db[0]

    def _switch_fir(self, text: str) -> None:
        wanted = bool(int(text))
        if not self._filters if wanted else self.sample_rate_hz < _LOWEST_RATE_HZ:
            raise ValueError("no filter is loaded, or the present rate needs it")
        self._fir_on = wanted
        self._calibrate()

    def _tx_path_rates(self) -> str:
        rate = self.sample_rate_hz
        filtered = rate * self._decimation()
        return (
            f"BBPLL:{32 * filtered} DAC:{4 * filtered} T2:{4 * filtered} T1:{2 * filtered} "
            f"TF:{filtered} TXSAMP:{rate}"
        )


def _within(value: float, low: float, high: float) -> float:
    if not low <= value <= high:
        raise ValueError(f"{value} is outside {low} to {high}")
    return value


def _span(low: int, high: int) -> str:
    return f"[{low} 1 {high}]"
