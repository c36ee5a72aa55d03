"""Reviewing the captures of a burst: each measurement corrects what is known of the radios."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dsp.frame import FrameFormat
from dsp.sync.knowledge import Knowledge
from dsp.sync.leaks import find_tones, remove_tones
from dsp.sync.plans import Digest, Plan
from dsp.sync.power import clipped
from dsp.sync.ranging import Ranger
from dsp.sync.settings import Settings
from dsp.sync.tracking import Errors, Links, Meter
from dsp.sync.tracks import Track, align
from dsp.sync.transmit import tag, tone
from dsp.sync.verdict import absent, intruded

NOT_SENT = "it did not send"

_FIRST_SEARCH_S = 5e-3  # at least this far either way, after a slip that nobody announced
_WIDENING = 8
_BLOCK_TURN_RAD = 0.5  # a pilot block that turns more than this leaks into its neighbours
_HOPELESS = 3  # times the error at which a frame is sent again: never accepted
_CLIPPED_SHARE = 1e-3
_SHARED_RATE = 0.5e-6  # ranging measures radios on one reference as closer than this
_HELD_SAMPLES = 0.75  # a held stream that is further off has slipped
_LEAK_SHARE = 3e-4  # of the received power; leaks that add up to less are left in
_TONE_SHARE = 3e-5  # taking out one tone costs about this much of a frame
_LEAK_DRIFT_RAD = {"sounding": 1.0, "data": 0.2}

Captures = Mapping[int, np.ndarray]


class Reviewer:
    """Holds what never changes; the methods change the `Knowledge` that they are given."""

    def __init__(
        self,
        frame_format: FrameFormat,
        rows: Sequence[slice],
        sample_rate_hz: float,
        carrier_hz: float,
        settings: Settings,
    ) -> None:
        self._format, self._rows, self._settings = frame_format, rows, settings
        self._sample_rate_hz, self._carrier_cycles = sample_rate_hz, carrier_hz / sample_rate_hz
        window = frame_format.pilots.window
        self._max_delay = max(2.0, window / 8)
        self._meter = Meter(frame_format, rows)
        self.ranger = Ranger(self._carrier_cycles, settings.max_offset_ppm * 1e-6, (window - 1) / 2)

    def ranging(
        self, knowledge: Knowledge, plan: Plan, captures: Captures, sent: list[int]
    ) -> Digest:
        """Lock whatever the burst ties to a locked stream, and look further for the rest."""
        knowledge.distrust()
        ((number, correction),) = plan.corrections.items()
        transmitter = knowledge.transmitters[number]
        if not sent:
            transmitter.misses, transmitter.trouble = transmitter.misses + 1, NOT_SENT
            return Digest(lost={number: NOT_SENT})
        sought = {f"receiving radio {r}": s for r, s in enumerate(knowledge.radios) if not s.locked}
        heard = self.ranger.listen(captures, plan.windows, plan.devices[number], correction)
        self.ranger.lock(transmitter, knowledge.radios, heard, correction)
        name = _name(plan, number)
        if not (heard and transmitter.locked):
            self._miss(transmitter, plan)
            event = f"{name} was not heard in ranging"
            return Digest(lost={number: transmitter.trouble}, events=[event])

        if self._settings.shared_clock and (trouble := self._share_clock(knowledge, plan, number)):
            return Digest(lost={number: trouble}, events=[f"{name}: {trouble}"])
        transmitter.power = float(np.mean([found.power for found in heard.values()]))
        events = [f"{name} was ranged at {transmitter.rate * 1e6:+.2f} ppm"]
        for label, radio in sought.items():
            if radio.locked:
                events.append(f"{label} was ranged at {radio.rate * 1e6:+.2f} ppm")
            elif radio.misses < self._settings.tries:
                self._miss(radio, plan)
                events.append(f"{label} did not hear {name} in ranging")
        return Digest(found=[number], events=events)

    def sounding(
        self, knowledge: Knowledge, plan: Plan, captures: Captures, sent: list[int]
    ) -> Digest:
        """Refresh clocks, powers, noise and DC; send whatever is out of place back to ranging."""
        knowledge.distrust()
        for number in plan.corrections.keys() - set(sent):
            _fault(knowledge.transmitters[number], NOT_SENT)
        if not sent:
            return Digest()
        symbol = self._format.ofdm.symbol_length
        first = (1 + self._format.pilots.block_length) * symbol + symbol // 2
        silence = slice(first, first + (plan.data_symbols - 1) * symbol)
        dc = np.zeros(self._rows[-1].stop, complex)
        for radio, capture in captures.items():
            dc[self._rows[radio]] = capture[:, silence].mean(axis=1, dtype=complex)
        knowledge.dc = np.column_stack([dc.real, dc.imag]).tolist()
        knowledge.leaks = [
            self._find_leaks(knowledge, radio, plan, captures.get(radio), silence)
            for radio in range(len(self._rows))
        ]

        samples, links = self._measure(knowledge, plan, captures, sent)
        digest, deaf = self._roll_call(knowledge, plan, links, sent)
        if digest.lost or deaf:
            self._lose(knowledge, plan, list(digest.lost), deaf)
            return digest
        delays, frequencies = self._track(knowledge, plan, links, sent)
        live = self._live_antennas(knowledge)
        knowledge.noise = float(np.median(np.abs(samples[live, silence]) ** 2) / np.log(2))
        knowledge.unexplained = links.unexplained.tolist()
        self._note_powers(knowledge, plan, links.power[:, live], sent)

        block = self._format.pilots.block_length * symbol
        rough = (
            np.abs(delays.links).max() > self._max_delay
            or 2 * np.pi * block * np.abs(frequencies.links).max() > _BLOCK_TURN_RAD
            or (self._settings.power_control and _clipping(captures))
        )
        if not (rough and self._may_repeat(knowledge)):
            knowledge.sounded, knowledge.just_sounded = list(sent), True
        return digest

    def data(self, knowledge: Knowledge, plan: Plan, captures: Captures, sent: list[int]) -> Digest:
        """Accept the frame only if everyone who sent is in place."""
        knowledge.just_sounded = False
        samples, links = self._measure(knowledge, plan, captures, sent)
        digest, deaf = self._roll_call(knowledge, plan, links, sent)
        if digest.lost or deaf:
            # One slip can spoil a neighbour's pilots too, so a sounding decides who is ranged.
            return _again(knowledge, digest)
        delays, frequencies = self._track(knowledge, plan, links, sent)
        shared = self._settings.shared_clock
        common = 0.0 if shared else float(frequencies.transmitters.mean())
        excess, flaws = self._excess(plan, delays, frequencies.transmitters - common)
        hopeless = {sent[row]: flaws[row] for row in np.flatnonzero(excess > _HOPELESS)}
        for number, flaw in hopeless.items():
            _fault(knowledge.transmitters[number], flaw)

        # A drift that all devices share at a radio can still be undone.
        for rows, own in zip(self._rows, frequencies.radios, strict=True):
            if not shared:
                samples[rows] *= tone(-(own + common), samples.shape[1])
        events = [f"{_name(plan, sent[row])}: {flaws[row]}" for row in np.flatnonzero(excess > 1)]
        if intruded(links, *self._meter.prefix_noise(samples), np.array(knowledge.unexplained)):
            events.append("a signal that does not belong to the frame fell into it")
        digest = Digest(found=[n for n in sent if n not in hopeless], lost=hopeless, events=events)
        if hopeless or (events and self._may_repeat(knowledge)):
            return _again(knowledge, digest)
        if events:
            events.append("the frame is used as it is, because sending it again did not help")
        knowledge.repeats = 0
        for stream in (*knowledge.radios, *(knowledge.transmitters[number] for number in sent)):
            stream.faults *= not stream.locked
        if shared:
            _hold(knowledge, plan, sent)
        frame = samples[:, : self._format.length(plan.data_symbols)]
        return replace(digest, samples=frame, antennas=self._live_antennas(knowledge))

    def _measure(
        self, knowledge: Knowledge, plan: Plan, captures: Captures, sent: list[int]
    ) -> tuple[np.ndarray, Links]:
        """The burst on the reference clock, and its links."""
        ofdm = self._format.ofdm
        length = self._format.length(plan.data_symbols) + ofdm.symbol_length
        dc = np.array(knowledge.dc, np.float32).view(np.complex64)
        samples = np.zeros((len(dc), length), np.complex64)
        for radio, capture in captures.items():
            rows, stream = self._rows[radio], knowledge.radios[radio]
            if stream.locked:
                clean = self._without_leaks(knowledge, radio, plan, capture - dc[rows])
                span = (plan.windows[radio][0], plan.start, length)
                samples[rows] = align(stream, clean, *span, self._carrier_cycles)
        tags = {plan.devices[n]: tag(ofdm, plan.devices[n], plan.corrections[n]) for n in sent}
        return samples, self._meter.measure(samples, tags)

    def _leak_cycles(self, knowledge: Knowledge, radio: int, number: int, plan: Plan) -> float:
        """Where a transmitter's carrier lies for a radio during a burst."""
        middle = (plan.start + plan.end) / 2
        own = knowledge.radios[radio].rate_at(middle)
        ahead = knowledge.transmitters[number].rate_at(middle) - own
        return self._carrier_cycles * ahead / (1 + own)

    def _find_leaks(
        self,
        knowledge: Knowledge,
        radio: int,
        plan: Plan,
        capture: np.ndarray | None,
        silence: slice,
    ) -> list[list[float]]:
        """A radio's entry in `Knowledge.leaks`: its DC and the tones that matter, if any does."""
        if capture is None or not knowledge.radios[radio].locked:
            return []
        numbers = [number for number, stream in knowledge.transmitters.items() if stream.locked]
        known = [0.0, *(self._leak_cycles(knowledge, radio, number, plan) for number in numbers)]
        received = float(capture[:, : silence.start].var(axis=1).mean())
        cycles, powers = find_tones(capture[:, silence], known, _TONE_SHARE * received)
        if powers[1:].sum() <= _LEAK_SHARE * received:
            return []
        sources = [-1, *numbers] + [-1] * (len(cycles) - len(known))
        leaks = [[n, float(f), float(p)] for n, f, p in zip(sources, cycles, powers, strict=True)]
        strong = [leak for leak in leaks[1:] if leak[2] > _TONE_SHARE * received]
        # A slow tone is part of the mean that was taken for the DC, and will have turned.
        return [[-1, 0.0, float(powers.max())], *strong]

    def _without_leaks(
        self, knowledge: Knowledge, radio: int, plan: Plan, capture: np.ndarray
    ) -> np.ndarray:
        if not (leaks := knowledge.leaks and knowledge.leaks[radio]):
            return capture
        cycles = [
            found if number < 0 else self._leak_cycles(knowledge, radio, int(number), plan)
            for number, found, _ in leaks
        ]
        powers = [power for _, _, power in leaks]
        return remove_tones(capture, cycles, powers, _LEAK_DRIFT_RAD[plan.kind])

    def _share_clock(self, knowledge: Knowledge, plan: Plan, number: int) -> str | None:
        """Take what ranging measured of the rates for noise, or say why it cannot be."""
        trouble = None
        for stream in (knowledge.transmitters[number], *knowledge.radios):
            if stream.locked and abs(stream.rate) > _SHARED_RATE:
                trouble = (
                    f"a clock is {stream.rate * 1e6:+.2f} ppm off, though it is said to be shared"
                )
                stream.rate = 0.0
                self._miss(stream, plan)
                stream.trouble = trouble
            stream.rate = 0.0
        return trouble

    def _roll_call(
        self, knowledge: Knowledge, plan: Plan, links: Links, sent: list[int]
    ) -> tuple[Digest, list[int]]:
        """Count a fault against whatever is out of place. Also returns the radios that are."""
        missing = absent(
            links, sent, [r for r, radio in enumerate(knowledge.radios) if radio.locked]
        )
        lost = missing.transmitters
        if 0 in missing.radios:
            lost = dict.fromkeys(sent, "the first receiving radio was out of place")
        for number, reason in lost.items():
            _fault(knowledge.transmitters[number], reason)
        for radio in missing.radios:
            _fault(knowledge.radios[radio], "it was out of place")
        events = [f"{_name(plan, n)}: {reason}" for n, reason in missing.transmitters.items()]
        events += [f"receiving radio {radio} is out of place" for radio in missing.radios]
        if 0 in missing.radios:
            events = events[len(missing.transmitters) :]
        elif len(lost) == len(sent) > 1 and not missing.radios:
            events = ["all devices are out of place at once: has receiving radio 0 lost samples?"]
        found = [number for number in sent if number not in lost]
        return Digest(found=found, lost=lost, events=events), missing.radios

    def _track(
        self, knowledge: Knowledge, plan: Plan, links: Links, sent: list[int]
    ) -> tuple[Errors, Errors]:
        """Correct the clocks. Returns the errors in samples and in cycles a sample."""
        delays = Errors.fit(links.delay, links.weight)
        frequencies = self._meter.frequencies(links, plan.data_symbols)
        middle = (plan.start + plan.end) / 2
        errors = []
        for number, delay, cfo in zip(
            sent, delays.transmitters, frequencies.transmitters, strict=True
        ):
            # The bursts before this one may have moved the track since this one was planned.
            stream, planned = knowledge.transmitters[number], plan.corrections[number]
            expected = stream.rate_at(self._middle_of_burst(plan)) * self._carrier_cycles
            late = delay + (stream.count_at(plan.start) - planned.start)
            errors.append((stream, -late, cfo + (planned.cfo_cycles - expected)))
        for radio, delay, cfo in zip(
            knowledge.radios, delays.radios, frequencies.radios, strict=True
        ):
            if radio.locked:
                errors.append((radio, delay, -cfo))
        for stream, samples, cfo in errors:
            correct = stream.filter if self._settings.kalman else stream.nudge
            if not self._settings.shared_clock:
                correct(middle, samples, cfo / self._carrier_cycles, self._sample_rate_hz)
            elif plan.kind == "sounding":
                if abs(samples) > _HELD_SAMPLES:
                    stream.release()
                if stream.held_gain_db is None:
                    correct(middle, samples, 0.0, self._sample_rate_hz)
        return delays, frequencies

    def _middle_of_burst(self, plan: Plan) -> float:
        length = self._format.length(plan.data_symbols) + self._format.ofdm.symbol_length
        return plan.start + length / 2

    def _excess(self, plan: Plan, delays: Errors, cfos: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Each transmitter's worse error, in time or phase, over what is allowed; and in words."""
        late = delays.links[np.arange(len(cfos)), np.abs(delays.links).argmax(axis=1)]
        drift = 2 * np.pi * cfos * plan.data_symbols * self._format.ofdm.symbol_length
        in_time, in_phase = abs(late) / self._max_delay, abs(drift) / self._settings.max_drift_rad
        flaws = [
            f"it came {late[row]:+.1f} samples from its place"
            if in_time[row] > in_phase[row]
            else f"its phase turned by {drift[row]:+.2f} rad within the frame"
            for row in range(len(cfos))
        ]
        return np.maximum(in_time, in_phase), flaws

    def _note_powers(
        self, knowledge: Knowledge, plan: Plan, power: np.ndarray, sent: list[int]
    ) -> None:
        for number, mean in zip(sent, power.mean(axis=1), strict=True):
            cut_db = -plan.corrections[number].gain_db - self._settings.backoff_db
            knowledge.transmitters[number].power = float(mean * 10 ** (cut_db / 10))
        knowledge.crest = float(power.sum(axis=0).max() / power.sum(axis=0).mean())

    def _lose(
        self, knowledge: Knowledge, plan: Plan, transmitters: list[int], radios: list[int]
    ) -> None:
        """Send streams back to ranging. When the reference slips, all others have."""
        streams = [knowledge.transmitters[n] for n in transmitters] + [
            knowledge.radios[r] for r in radios
        ]
        if 0 in radios:
            streams = knowledge.followers
        elif len(transmitters) == len(plan.corrections):
            streams += knowledge.radios[1:]
        for stream in streams:
            if stream.locked:
                least = _FIRST_SEARCH_S * self._sample_rate_hz
                stream.unlock(plan.start, max(stream.told_uncertainty, least))

    def _miss(self, stream: Track, plan: Plan) -> None:
        stream.misses, stream.trouble = stream.misses + 1, "its ranging burst was not heard"
        widest = max(self._settings.max_search_s * self._sample_rate_hz, stream.told_uncertainty)
        least = _FIRST_SEARCH_S * self._sample_rate_hz
        reach = stream.reach(plan.start, self._settings.max_offset_ppm * 1e-6)
        stream.unlock(plan.start, min(max(_WIDENING * reach, least), widest))

    def _may_repeat(self, knowledge: Knowledge) -> bool:
        knowledge.repeats += 1
        return knowledge.repeats <= self._settings.tries + 1

    def _live_antennas(self, knowledge: Knowledge) -> list[int]:
        locked = (rows for rows, s in zip(self._rows, knowledge.radios, strict=True) if s.locked)
        return [antenna for rows in locked for antenna in range(rows.start, rows.stop)]


def _again(knowledge: Knowledge, digest: Digest) -> Digest:
    knowledge.distrust()
    return replace(digest, events=[*digest.events, "the frame is sent again"])


def _hold(knowledge: Knowledge, plan: Plan, sent: list[int]) -> None:
    """Have the streams of this frame keep their timing and gain for the rest of the round."""
    for number in sent:
        knowledge.transmitters[number].held_gain_db = plan.corrections[number].gain_db
    for radio in knowledge.radios[1:]:
        radio.held_gain_db = 0.0 if radio.locked else None


def _fault(stream: Track, reason: str) -> None:
    stream.faults, stream.trouble = stream.faults + 1, reason


def _clipping(captures: Captures) -> bool:
    return any(clipped(capture) > _CLIPPED_SHARE * capture.size for capture in captures.values())


def _name(plan: Plan, transmitter: int) -> str:
    device = plan.devices[transmitter]
    return f"device {device}" + ("" if device == transmitter else f" on transmitter {transmitter}")
