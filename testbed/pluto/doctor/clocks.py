"""The doctor's checks of the radios' clocks: free crystals, or one shared reference."""

import math
from collections.abc import Iterator, Sequence

from testbed.config.schema import Config
from testbed.pluto.doctor.finding import Finding
from testbed.pluto.stream import Stream
from testbed.setup.framing import frame_format

_CRYSTALS_PPM = 50.0
_UNLOCKED_PPM = 0.05  # a radio that is further off does not run from the reference at all
_NOMINAL_STEP_HZ = 100_000  # references have round frequencies, and a trim is within 8 kHz of one
_TRIM_EXPLAINS = 0.05  # of an offset that a trim causes, which may remain


def stored_trims(config: Config, streams: Sequence[Stream]) -> Iterator[Finding]:
    """The firmware applies its crystal's `xo_correction` to an external reference too."""
    trimmed = {stream.uri: stream for stream in streams if "xo_correction" in stream.identity}
    if not config.radio.shared_clock or len(set(map(_trim_rate, trimmed.values()))) < 2:
        return
    for stream in trimmed.values():
        if rate := _trim_rate(stream):
            stored_hz = stream.identity["xo_correction"]
            yield Finding(
                stream.name,
                "reference",
                f"its stored xo_correction of {stored_hz} puts it {1e6 * rate:+.2f} ppm off the "
                "shared clock",
                "FAIL",
                f"run `fw_setenv xo_correction {_nominal_hz(stored_hz)}` on it and reboot; note "
                f"down {stored_hz}, which its own crystal needs",
            )


def offset(config: Config, stream: Stream, rate: float | None, reference: Stream) -> Finding:
    """Judge how fast a radio's clock runs against that of the `reference`."""
    if rate is None:
        text = f"unknown, as no tone reaches both it and {reference.uri}"
        if stream.side == "tx":
            text = f"unknown, as {reference.uri} does not hear it"
        return Finding(stream.name, "clock", text, "FAIL", "check that receiver's cables")
    if config.radio.shared_clock:
        return _shared(config, stream, rate, reference)
    text = (
        f"{1e6 * rate:+.2f} ppm against {reference.uri}: {config.radio.carrier_hz * rate:+,.0f} Hz"
    )
    remedy = f"multiply its xo_correction by {1 + rate:.7f}"
    if trim_hz := stream.identity.get("xo_correction"):
        remedy = f"change its xo_correction from {trim_hz} to {round(trim_hz * (1 + rate))}"
    found = Finding(stream.name, "clock", text)
    return found.unless(abs(1e6 * rate) <= _CRYSTALS_PPM, f"{remedy}; see the lab guide")


def _shared(config: Config, stream: Stream, rate: float, reference: Stream) -> Finding:
    """A run drops a round whose phase turns past the limit. The doctor warns from half of it."""
    radio, limit_rad = config.radio, config.sync.max_drift_rad
    frame_s = frame_format(config).length(config.frame.max_symbols) / radio.sample_rate_hz
    beyond_lead_s = 2 * radio.buffer_s + frame_s  # fetching the sounding, and sending the frame
    speed = 2 * math.pi * radio.carrier_hz * abs(rate)  # in rad/s
    turn_rad = speed * (radio.lead_s + beyond_lead_s)
    text = (
        f"{1e6 * rate:+.5f} ppm against {reference.uri}: {turn_rad:,.2f} rad from a sounding to "
        f"its data at {radio.carrier_hz / 1e6:g} MHz with a lead of {radio.lead_s:g} s, of "
        f"{limit_rad:g} rad allowed"
    )
    by_trims = _trim_rate(stream) - _trim_rate(reference)
    free = "set radio.shared_clock: false with `scheme: separate`, `vote` or `energy`"
    if by_trims and abs(rate - by_trims) < _TRIM_EXPLAINS * abs(by_trims):
        remedy = (
            "the stored xo_correction does this, and the wiring is right: see `reference` above"
        )
    elif abs(1e6 * rate) > _UNLOCKED_PPM:
        remedy = f"it does not run from the shared reference: see the lab guide, or {free}"
    else:
        remedy = (
            "its reference does not hold the phase: feed all radios from one oscillator, not from "
            f"separate GPS-disciplined ones, and let them warm up; or {free}"
        )
        lead_s = math.floor(100 * (0.4 * limit_rad / max(speed, 1e-9) - beyond_lead_s)) / 100
        if lead_s >= radio.least_lead_s:
            remedy = f"set radio.lead_s: {lead_s:g}. Otherwise {remedy}"
    found = Finding(stream.name, "clock", text)
    return found.unless(turn_rad <= limit_rad / 2, remedy, fatal=turn_rad > limit_rad)


def _trim_rate(stream: Stream) -> float:
    """How fast a radio runs on a reference of the nominal frequency, for its `xo_correction`."""
    stored_hz = stream.identity.get("xo_correction")
    return _nominal_hz(stored_hz) / stored_hz - 1 if stored_hz else 0.0


def _nominal_hz(stored_hz: int) -> int:
    return round(stored_hz / _NOMINAL_STEP_HZ) * _NOMINAL_STEP_HZ
