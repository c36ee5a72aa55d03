"""The checks of `airgrad doctor`: what each radio does, and what to do about it."""

import contextlib
import time
from collections.abc import Collection, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from testbed.config.schema import Config
from testbed.errors import AirgradError
from testbed.radios import probes
from testbed.radios.errors import Slipped
from testbed.radios.receiver import Capture, PlutoReceiver
from testbed.radios.stream import Stream
from testbed.radios.transmitter import PlutoTransmitter

_WATCH_S = 2.0
_SUSTAINED = 0.9  # of the configured rate; a count moves a whole buffer at a time
_NOISE_DBFS = (-68.0, -30.0)  # below, the ADC's own -74 dBFS counts; above, no room for a signal
_SNR_DB = (3.0, 15.0)  # unusable, and poor
_PEAK_ROOM_DB = 10.0
_CRYSTALS_PPM = 50.0
_SPREAD_DB = 20.0


@dataclass(frozen=True)
class Finding:
    """One line of the report. Whatever is not `ok` has a remedy."""

    subject: str
    check: str
    text: str
    status: Literal["ok", "warn", "FAIL"] = "ok"
    remedy: str = ""


def examine(config: Config, only: Collection[str] = ()) -> Generator[Finding, None, None]:
    """Open the radios of `config`, or those among `only`, and measure them. It transmits."""
    radio = config.radio
    wanted: list[Stream] = [PlutoReceiver(rx.uri, rx.channels, radio) for rx in radio.receivers]
    wanted += [PlutoTransmitter(uri, radio) for uri in radio.transmitters]
    streams = []
    with contextlib.ExitStack() as stack, contextlib.ExitStack() as first:
        for stream in wanted:
            first.callback(stream.begin_closing)  # one that hangs must keep no other on the air
            if only and stream.uri not in only:
                continue
            try:
                streams.append(stack.enter_context(stream))
            except AirgradError as error:
                problem, _, remedy = str(error).rpartition("; ")
                yield Finding(_name(stream), "answers", problem, "FAIL", remedy)
            else:
                yield _identity(stream)
        yield from _distinct(streams)
        yield from _rates(streams, radio.sample_rate_hz)
        try:
            yield from _signals(config, streams)
        except AirgradError as error:
            problem, _, remedy = str(error).rpartition("; ")
            yield Finding("bench", "signal", problem or remedy, "FAIL", remedy)


def _name(stream: Stream) -> str:
    return f"{stream.side.upper()} {stream.uri}"


def _identity(stream: Stream) -> Finding:
    text = "{model}, firmware {firmware}, serial {serial}".format(**stream.identity)
    return Finding(_name(stream), "answers", text + " (emulated)" * stream.identity["emulated"])


def _distinct(streams: Sequence[Stream]) -> Iterator[Finding]:
    seen: dict[tuple[str, str], str] = {}
    for stream in streams:
        serial = stream.identity["serial"]
        first = seen.setdefault((stream.side, serial), stream.uri)
        if first != stream.uri and serial not in ("", "unknown"):
            remedy = "give every Pluto an address of its own, on a subnet of its own"
            yield Finding(_name(stream), "serial", f"the same radio as {first}", "FAIL", remedy)


def _rates(streams: Sequence[Stream], rate_hz: float) -> Iterator[Finding]:
    """With all of them streaming at once, as they do in a run."""
    if not streams:
        return
    before = [(stream.count, stream.epoch) for stream in streams]
    started_s = time.monotonic()
    time.sleep(max(_WATCH_S, 20 * streams[0].now().uncertainty / rate_hz))
    after = [(stream.count, stream.epoch) for stream in streams]
    elapsed_s = time.monotonic() - started_s
    remedy = "lower radio.sample_rate_hz, give it a USB port of its own, or free the processor"
    for stream, (count, epoch), (new_count, new_epoch) in zip(streams, before, after, strict=True):
        sustained_hz = (new_count - count) / elapsed_s
        text = f"{sustained_hz / 1e6:.2f} of {rate_hz / 1e6:g} MS/s"
        if new_epoch != epoch:
            yield Finding(_name(stream), "rate", f"{text}, with samples lost", "FAIL", remedy)
        elif sustained_hz < _SUSTAINED * rate_hz:
            yield Finding(_name(stream), "rate", f"{text}, though none lost", "warn", remedy)
        else:
            yield Finding(_name(stream), "rate", f"{text}, none lost")


def _signals(config: Config, streams: Sequence[Stream]) -> Iterator[Finding]:
    radio = config.radio
    receivers = [stream for stream in streams if isinstance(stream, PlutoReceiver)]
    transmitters = [stream for stream in streams if isinstance(stream, PlutoTransmitter)]
    if not receivers:
        if transmitters:
            remedy = "run the doctor where a receiver can be reached too"
            yield Finding("bench", "signal", "no receiver, so not measured", "warn", remedy)
        return
    noise_dbfs = [probes.power_dbfs(heard.samples) for heard in _listen(config, receivers, [])]
    yield from map(_noise, receivers, noise_dbfs)
    errors_ppm, snrs_db = [], []
    for index, transmitter in enumerate(transmitters):
        tones = _listen(config, receivers, [(transmitter, probes.tone())])
        errors_ppm.append([probes.clock_error_ppm(heard.samples, radio) for heard in tones])
        loud = _listen(config, receivers, [(transmitter, probes.wideband(index))])
        snrs_db.append(_snr_db(loud, noise_dbfs))
        yield _level(
            transmitter, loud, snrs_db[-1], heard=any(e is not None for e in errors_ppm[-1])
        )
        yield from _clock(transmitter, errors_ppm[-1][0], receivers[0])
    for index, receiver in enumerate(receivers[1:], 1):
        pairs = [(row[0], row[index]) for row in errors_ppm]
        both = [first - own for first, own in pairs if first is not None and own is not None]
        yield from _clock(receiver, float(np.median(both)) if both else None, receivers[0])
    if transmitters:
        yield from _spread(snrs_db)
        signals = [(tx, probes.wideband(index)) for index, tx in enumerate(transmitters)]
        yield from map(_clipping, receivers, _listen(config, receivers, signals))


def _listen(
    config: Config,
    receivers: Sequence[PlutoReceiver],
    signals: Sequence[tuple[PlutoTransmitter, np.ndarray]],
) -> list[Capture]:
    captures = probes.listen(config.radio, receivers, signals)
    for receiver, capture in zip(receivers, captures, strict=True):
        if not capture.intact:
            raise Slipped(f"{receiver.uri} lost samples; lower radio.sample_rate_hz")
    return captures


def _noise(receiver: PlutoReceiver, noise_dbfs: np.ndarray) -> Finding:
    found = (_name(receiver), "noise", _listed(noise_dbfs) + " dBFS")
    if noise_dbfs.min() < _NOISE_DBFS[0]:
        return Finding(*found, "warn", "the ADC's rounding adds to it; raise radio.rx_gain_db")
    if noise_dbfs.max() > _NOISE_DBFS[1]:
        remedy = "lower radio.rx_gain_db, or move radio.carrier_hz away from an interferer"
        return Finding(*found, "warn", remedy)
    return Finding(*found)


def _snr_db(captures: Sequence[Capture], noise_dbfs: Sequence[np.ndarray]) -> float:
    """Averaged over the antennas."""
    total_dbfs = np.concatenate([probes.power_dbfs(capture.samples) for capture in captures])
    ratio = np.mean(10 ** ((total_dbfs - np.concatenate(noise_dbfs)) / 10)) - 1
    return float(10 * np.log10(max(ratio, 0.01)))


def _level(sender: Stream, captures: Sequence[Capture], snr_db: float, heard: bool) -> Finding:
    if not heard:
        remedy = "check the cables, attenuators and antennas, then raise radio.tx_gain_db by 10"
        return Finding(_name(sender), "signal", "no receiver hears it", "FAIL", remedy)
    level_dbfs = np.concatenate([probes.power_dbfs(capture.samples) for capture in captures])
    found = (_name(sender), "signal", f"{_listed(level_dbfs)} dBFS, SNR {snr_db:.0f} dB")
    if snr_db >= _SNR_DB[1]:
        return Finding(*found)
    remedy = f"raise its radio.tx_gain_db by {_SNR_DB[1] + 5 - snr_db:.0f}, or use less attenuation"
    return Finding(*found, "FAIL" if snr_db < _SNR_DB[0] else "warn", remedy)


def _clock(stream: Stream, error_ppm: float | None, reference: Stream) -> Iterator[Finding]:
    if error_ppm is None:
        text = f"unknown, as no tone reaches both it and {reference.uri}"
        if stream.side == "tx":
            text = f"unknown, as {reference.uri} does not hear it"
        yield Finding(_name(stream), "clock", text, "FAIL", "check that receiver's cables")
        return
    found = (_name(stream), "clock", f"{error_ppm:+.2f} ppm against {reference.uri}")
    if abs(error_ppm) <= _CRYSTALS_PPM:
        yield Finding(*found)
    else:
        remedy = f"multiply its xo_correction by {1 + error_ppm * 1e-6:.7f}; see the lab guide"
        yield Finding(*found, "warn", remedy)


def _spread(snrs_db: Sequence[float]) -> Iterator[Finding]:
    if (spread_db := np.ptp(snrs_db)) > _SPREAD_DB:
        remedy = "even them out with one radio.tx_gain_db for each transmitter"
        yield Finding("bench", "spread", f"levels differ by {spread_db:.0f} dB", "warn", remedy)


def _clipping(receiver: PlutoReceiver, capture: Capture) -> Finding:
    """With every transmitter on."""
    room_db = -float(probes.power_dbfs(capture.samples).max())
    share = capture.clipped / capture.samples.size
    text = f"{share:.2%} of samples, at {-room_db:.0f} dBFS with all transmitters on"
    if room_db >= _PEAK_ROOM_DB and not capture.clipped:
        return Finding(_name(receiver), "clipping", text)
    remedy = f"lower radio.rx_gain_db by {max(3, _PEAK_ROOM_DB + 5 - room_db):.0f} or more"
    return Finding(_name(receiver), "clipping", text, "FAIL" if share > 1e-3 else "warn", remedy)


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.0f}" for value in values)
