"""Receiving from radios that share no clock: ranging and soundings lead up to each frame."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dsp.estimation import estimate
from dsp.sync import Digest, Plan, Synchroniser
from testbed.config import Config
from testbed.errors import InputError
from testbed.links.iq.antennas import AirAntennas, Antennas
from testbed.net.messages import Burst, Collect, Collected, FrameRecord, Json, Manifest, Schedule
from testbed.setup.framing import Framing
from testbed.setup.impairments import antennas_per_radio
from testbed.setup.roster import real_devices, transmitter_of

_MAX_LEAD_FACTOR = 32
_CLIPPED_SHARE = 1e-3  # of a frame's samples, above which the log tells of it
_UNMEASURED_SNR = 100.0  # of simulated devices, until a real one has been heard


@dataclass
class _Frame:
    """A frame on its way in. Each turn's devices send together, and the turns are added up."""

    manifest: Manifest
    turns: list[list[int]]
    simulated: list[int]  # of `link: pluto`; they are added after the last turn
    antennas: set[int]
    samples: np.ndarray | None = None
    found: list[int] = field(default_factory=list)
    lost: dict[int, str] = field(default_factory=dict)
    only_noise: bool = False  # no real device was heard, so the last turn is a silent one

    def add(self, samples: np.ndarray, devices: list[int]) -> None:
        self.samples = samples if self.samples is None else self.samples + samples
        self.found += devices


class FreeRunningReception:
    """Drives a `Synchroniser`, with simulated radios or with Plutos."""

    def __init__(self, config: Config, antennas: Antennas, air: AirAntennas) -> None:
        self._config, self._antennas, self._air = config, antennas, air
        self._framing = Framing(config)
        self._sync = synchroniser(config)
        self._frame: _Frame | None = None
        self._plan: Plan | None = None
        self._round = self._free_from = 0
        self._lead_factor = 1
        self._level: float | None = None  # the real devices' mean received power

    def schedule(self, request: Schedule) -> Burst:
        """The next burst of the current turn."""
        frame = self._frame = self._frame or self._begin(request.manifest)
        if not frame.turns:
            self._plan = None
            return Burst(manifest=frame.manifest, devices=frame.simulated)
        streaming = self._antennas.survey(self._sync, request.streams)
        carried = {}
        for device in set(frame.turns[0]) - set(request.absent):
            if (transmitter := transmitter_of(self._config, device)) in streaming:
                carried[transmitter] = device
            else:
                frame.lost[device] = "its radio is not streaming"
        radio = self._config.radio
        lead = round(self._lead_factor * radio.lead_s * radio.sample_rate_hz)
        earliest = max(self._antennas.now(), self._free_from) + lead
        symbols = frame.manifest.symbols
        carried = dict(sorted(carried.items()))
        plan = self._plan = self._sync.plan(carried, earliest, symbols, request.coherent)
        frame.lost |= {carried[number]: reason for number, reason in plan.unreachable.items()}
        self._antennas.arm(plan.windows)
        corrections = {plan.devices[n]: correction for n, correction in plan.corrections.items()}
        return Burst(
            manifest=frame.manifest,
            devices=sorted(corrections),
            kind=plan.kind,
            corrections=corrections,
        )

    def collect(self, request: Collect) -> Collected:
        """Take the burst in. After the last turn, the record holds the sum of all."""
        frame, plan = self._frame, self._plan
        assert frame
        if plan is None:
            self._add_simulated(frame, request)
            return self._finish(frame, Collected(done=True))
        collected = self._digest(frame, plan, request)
        if frame.simulated and not (frame.turns or frame.found or frame.only_noise):
            frame.turns, frame.only_noise = [[]], True
        if frame.turns or (frame.simulated and frame.samples is not None):
            return collected
        frame.lost |= dict.fromkeys(frame.simulated, "no radio gave a capture to add it to")
        return self._finish(frame, collected)

    def state(self) -> Json:
        """The simulated time, and what has been learnt of the clocks."""
        return {"free_from": self._free_from, "bench": self._sync.state()}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from `state`."""
        self._free_from = state["free_from"]
        self._sync.restore(state["bench"])

    def _begin(self, manifest: Manifest) -> _Frame:
        config = self._config
        if manifest.round != self._round:
            self._round, self._lead_factor = manifest.round, max(1, self._lead_factor // 2)
            self._sync.new_round()
        on_radios = real_devices(config) if config.link == "pluto" else range(config.devices)
        sending = [device for device in manifest.devices if device in on_radios]
        simulated = [device for device in manifest.devices if device not in on_radios]
        turns = [[device] for device in sending] if config.access == "sequential" else [sending]
        return _Frame(manifest, turns or [[]], simulated, set(range(config.antennas)))

    def _digest(self, frame: _Frame, plan: Plan, request: Collect) -> Collected:
        captures = self._antennas.capture(frame.manifest, request, plan.windows)
        began, self._free_from = time.perf_counter(), plan.end
        airtime = plan.end - plan.start if request.devices else 0
        # A slow host is no fault of the radios: give it more time, and do not hold it against them.
        if (request.late or captures.late) and self._lead_factor < _MAX_LEAD_FACTOR:
            self._lead_factor *= 2
            self._sync.abandon()
            note = "a burst came too late and is sent again; if this repeats, raise radio.lead_s"
            return Collected(done=False, airtime_samples=airtime, notes=[note])
        sent = [number for number, device in plan.devices.items() if device in request.devices]
        digest = self._sync.digest(plan, captures.samples, sent)
        if digest.samples is not None:
            self._end_turn(frame, plan, digest)
            if frame.only_noise:
                self._add_noise(frame, captures.samples, digest.samples.shape[1])
        return Collected(
            done=False,
            airtime_samples=airtime,
            clipped=digest.clipped_samples,
            notes=digest.events + self._clipping(digest),
            seconds={"synchronise": time.perf_counter() - began},
        )

    def _clipping(self, digest: Digest) -> list[str]:
        if digest.samples is None or self._config.link != "pluto":
            return []
        share = digest.clipped_samples / digest.samples.size
        note = f"{share:.1%} of a frame's samples were clipped; lower radio.rx_gain_db"
        return [note] if share > _CLIPPED_SHARE else []

    def _end_turn(self, frame: _Frame, plan: Plan, digest: Digest) -> None:
        assert digest.samples is not None
        frame.turns.pop(0)
        frame.lost |= {plan.devices[number]: reason for number, reason in digest.lost.items()}
        if digest.found:
            frame.add(digest.samples, [plan.devices[number] for number in digest.found])
            frame.antennas &= set(digest.antennas)

    def _add_noise(self, frame: _Frame, captures: Sequence[np.ndarray | None], length: int) -> None:
        """Give the simulated devices the radios' own noise. It needs no aligning."""
        radios = antennas_per_radio(self._config)
        noise = np.zeros((sum(radios), length), np.complex64)
        for rows, capture in zip(np.split(noise, np.cumsum(radios)[:-1]), captures, strict=True):
            if capture is not None:
                rows[:] = capture[:, :length] - capture.mean(axis=1, keepdims=True)
        frame.antennas = set(np.flatnonzero(noise.any(axis=1)).tolist())
        if frame.antennas:
            frame.add(noise, [])

    def _add_simulated(self, frame: _Frame, request: Collect) -> None:
        """Add the simulated devices at the mean level at which real ones were last received."""
        assert frame.samples is not None
        heard = self._air.listen(frame.manifest, request)
        if heard.captures and frame.antennas:
            form, live = self._framing.format, frame.samples[sorted(frame.antennas)]
            if frame.found:
                fit = form.pilots.fit(form.split(form.demodulate(live))[0])
                self._level = float(estimate(form.pilots, fit, frame.found).power.mean())
            power = self._level or _UNMEASURED_SNR * float(live.var())
            arrived = [device for device in request.devices if device not in heard.missing]
            frame.add(heard.captures[0] * np.float32(np.sqrt(power)), arrived)

    def _finish(self, frame: _Frame, collected: Collected) -> Collected:
        self._frame, record, clocks = None, None, {}
        if frame.samples is not None and frame.antennas and frame.found:
            record = FrameRecord(
                manifest=frame.manifest.only(frame.found),
                domain="time",
                samples=frame.samples[sorted(frame.antennas)],
            )
        for device in set(frame.found) - set(frame.simulated):
            if (ppm := self._sync.clock_ppm(transmitter_of(self._config, device))) is not None:
                clocks[device] = round(ppm, 4)
        lost = {device: why for device, why in frame.lost.items() if device not in frame.found}
        return collected.model_copy(
            update={"done": True, "record": record, "lost": lost, "clock_ppm": clocks}
        )


def synchroniser(config: Config) -> Synchroniser:
    """A configuration's synchroniser. InputError if the frame or the radios do not suit one."""
    radio = config.radio
    try:
        return Synchroniser(
            Framing(config).format,
            antennas_per_radio(config),
            radio.sample_rate_hz,
            radio.carrier_hz,
            config.sync.settings(radio.shared_clock),
        )
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"in the sections `frame` and `radio`, {error}") from error
