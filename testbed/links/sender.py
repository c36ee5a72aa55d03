"""The transmit chain of every link: update -> compression -> scheme -> each frame's symbols."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dsp.ofdm import papr_db
from dsp.payload import norms
from fl.sparsify import TopK
from receivers.side import Layer
from testbed.config import Config
from testbed.errors import InputError
from testbed.links.updates import Updates, UpdateSource, adversaries, forged
from testbed.net.messages import Arrays, Compute, Cue, Encoded, Manifest, Ready, Save
from testbed.parts.state import UnsavedState, storable
from testbed.schemes import Device, Scheme, attach_scheme, load_scheme, prepare
from testbed.schemes.returns import numbers, padded
from testbed.schemes.scheme import AnnouncingDevice, segments
from testbed.setup.framing import Framing

if TYPE_CHECKING:
    from testbed.setup.task import Job

_PAPR_DEVICES = 4  # it takes an inverse FFT, which the model link has no other use for
_MEMORY = "memory."  # + "device.start.name" in a checkpoint
_SAVED = "devices.saved"  # tells a checkpoint of devices that keep nothing from a fresh start

ByBlock = tuple[int, int]  # a device, and a block's start


class Sender:
    """Hosts some devices, each with its own instance of the scheme."""

    def __init__(self, config: Config, devices: Sequence[int], task: "Job | None") -> None:
        self.framing = Framing(config)
        self._config, self._hosted = config, list(devices)
        self._source, self._part = UpdateSource(config, devices, task), load_scheme(config)
        self.scheme: Scheme = self._part.target  # gives the layout, and belongs to no device
        self._compression = None
        if share := config.learning.top_k:
            feedback = config.learning.error_feedback
            self._compression = TopK(share, self.framing.capacity, feedback=feedback)
        self._adversaries = adversaries(config)
        self._blocks: list[tuple[int, int]] = []
        self._instances: dict[int, Scheme] = {}
        self._resumed, self._unsaved = False, list[UnsavedState]()
        # A block may be encoded again when a burst is repeated, so each time starts from
        # `_memories`, and what it leaves in `_remembered` takes their place only after the round.
        self._memories: dict[ByBlock, Arrays] = {}
        self._remembered: dict[ByBlock, Arrays] = {}
        self._announced: dict[ByBlock, np.ndarray] = {}
        self._gradients: dict[int, np.ndarray] = {}
        self._unsettled = 0  # the round of those, until the devices are told what arrived
        self._surveyed: tuple[int, list[int], Updates] | None = None  # round, devices, updates
        self._encoded: dict[int, tuple[int, np.ndarray, np.ndarray]] = {}  # of a block under way

    def attach(self, size: int, layers: Sequence[Layer]) -> None:
        """Tell the scheme of the model."""
        self._blocks = self._blocks or attach_scheme(self._part, self._config, size, layers)

    def compute(self, request: Compute) -> Ready:
        """Get the round's gradients, and say what the control plane carries about them.

        A survey only measures them for the selection, and leaves the devices' state as it is.
        """
        self._end_round()  # first, or two rounds' gradients would be in memory at once
        updates, self._unsettled = self._updates(request), request.round
        self._gradients = dict(zip(request.devices, updates.values, strict=True))
        (_, update_size), *uploads = segments(self.scheme.size, self.scheme.layers)
        for device, gradient in self._gradients.items():
            if self._compression and not request.survey:
                self._compression.apply(device, gradient, [start for start, _ in uploads])
            if device in self._adversaries:
                self._gradients[device] = forged(self._config, gradient, request.round, device)
        fit = np.isfinite(np.column_stack([updates.losses, updates.buffers])).all(axis=1)
        fit &= [np.isfinite(gradient).all() for gradient in self._gradients.values()]
        able = np.array(request.devices)[fit].tolist()
        blocks = [] if request.survey else self._blocks
        for device in able if self.scheme.thread_safe else ():
            self._instance(device)  # this seeds the global generators, which no other thread may
        surveyed = [self._gradients[d][:update_size] for d in able if request.survey]
        values = padded([self._announce(request.round, d, *b) for d in able for b in blocks])
        return Ready(
            ticket=request.ticket,
            devices=able,
            announced=values.reshape(len(able), len(blocks) * values.shape[1]),
            batch_sizes=updates.batch_sizes[fit].tolist(),
            losses=updates.losses[fit].tolist(),
            buffers=updates.buffers[fit],
            norms=[norms(update[None])[0] for update in surveyed],
            not_finite=np.array(request.devices)[~fit].tolist(),
        )

    def truth(self, start: int, entries: int, devices: Sequence[int]) -> list[np.ndarray]:
        """One block of each of these devices' gradients."""
        return [self._gradients[device][start : start + entries] for device in devices]

    def grids(self, manifest: Manifest, cue: Cue) -> tuple[np.ndarray, Encoded]:
        """(devices, data symbols, subcarriers): what the cue's devices send in that frame."""
        ofdm, at = self.framing.format.ofdm, manifest.part * self.framing.capacity
        grids: np.ndarray = np.zeros((len(cue.devices), manifest.symbols * ofdm.used), np.float32)
        headers, energy = [], []
        for row in range(len(cue.devices)):
            symbols, header = self._encode(manifest, cue, row)
            piece = symbols[at : at + self.framing.capacity]
            if piece.dtype.kind == "c" and grids.dtype.kind != "c":
                grids = grids.astype(np.complex64) if row else np.zeros(grids.shape, np.complex64)
            grids[row, : len(piece)] = piece
            headers.append(header)
            energy.append(float(np.vdot(grids[row], grids[row]).real))
        if not np.isfinite(energy).all():
            raise InputError(
                f"the scheme {self._config.scheme} encoded NaN, infinite or huge symbols; look for "
                "a division by zero in it, as by the norm of a gradient that is all zeros"
            )
        grids = grids.reshape(len(grids), manifest.symbols, ofdm.used)
        first = manifest.start == manifest.part == 0
        probed = [r for r, slot in enumerate(cue.slots) if first and slot < _PAPR_DEVICES]
        peaks = [papr_db(ofdm.to_time(grids[row])) for row in probed if energy[row]]
        encoded = Encoded(
            devices=cue.devices, headers=padded(headers), energy=energy, papr_db=peaks
        )
        while self._unsaved and manifest.start == self._blocks[-1][0]:
            self._unsaved.pop().check()
        return grids, encoded

    def state(self, receipt: Save | None = None) -> Arrays:
        """What the devices carry on from a round, once they are told what of theirs arrived."""
        receipt = receipt or Save()
        self._resend(receipt.missed)
        state = self._compression.state(self._hosted) if self._compression else {}
        state |= self._source.state(receipt.heard)
        for (device, start), memory in (self._memories | self._remembered).items():
            state |= {f"{_MEMORY}{device}.{start}.{name}": v for name, v in memory.items()}
        return state | {_SAVED: np.ones(1, np.uint8)}

    def restore(self, state: Arrays) -> None:
        """Go on from `state`, which may hold other hosts' devices too."""
        self._memories, self._remembered, self._resumed = {}, {}, _SAVED in state
        for key in (key for key in state if key.startswith(_MEMORY)):
            _, device, start, name = key.split(".", 3)
            if int(device) in self._hosted:
                self._memories.setdefault((int(device), int(start)), {})[name] = state[key]
        if self._compression:
            self._compression.restore(state)
        self._source.restore(state)

    def _updates(self, request: Compute) -> Updates:
        """Those that were computed for the round's survey are not computed again."""
        surveyed, self._surveyed = self._surveyed, None
        if surveyed and surveyed[0] == request.round and {*request.devices} <= {*surveyed[1]}:
            rows = np.searchsorted(surveyed[1], request.devices)
            return Updates(*(column[rows] for column in surveyed[2]))
        updates = self._source(request)
        self._surveyed = (request.round, request.devices, updates) if request.survey else None
        return updates

    def _resend(self, missed: dict[int, list[int]]) -> None:
        """Return each block of an update that was lost to the device's error feedback.

        What an algorithm uploads is not resent, since the device goes back to its earlier state.
        """
        round, self._unsettled = self._unsettled, 0
        (_, update_size), *_ = segments(self.scheme.size, self.scheme.layers)
        compression = self._compression if self._config.learning.error_feedback else None
        resends = type(self.scheme).resend is not Scheme.resend
        lost: dict[int, list[tuple[int, int]]] = {}  # each device's blocks
        for start, entries in self._blocks if round else ():
            for id in self._gradients.keys() & missed.get(start, ()):
                lost.setdefault(id, []).append((start, entries))
        for id, blocks in lost.items():
            owed = update_size  # the entries that the scheme has to make up for
            if compression and id not in self._adversaries:
                parts = (slice(start, min(start + n, update_size)) for start, n in blocks)
                compression.put_back(id, self._gradients[id], parts)
                owed = 0
            for start, entries in blocks if resends else ():
                gradient, device = self._view(round, id, start, entries)
                gradient[max(0, owed - start) :] = 0
                self._remembered.pop((id, start), None)
                with self._part.blamed():
                    self._instance(id).resend(gradient, device)
                self._keep(device, self._remembered)

    def _end_round(self) -> None:
        self._memories |= self._remembered
        self._remembered, self._announced, self._gradients, self._encoded = {}, {}, {}, {}

    def _instance(self, device: int) -> Scheme:
        """The device's own scheme, which is made when it first has something to send."""
        if device not in self._instances:
            own = self._instances[device] = self._part.new()
            own.check(self._config)
            prepare(own, self._config, self.scheme.size, self.scheme.layers)
            if self._resumed and len(self._instances) == 1:
                self._unsaved = [UnsavedState(self._part.title, own, "keep it in device.memory")]
        return self._instances[device]

    def _view(
        self, round: int, id: int, start: int, entries: int
    ) -> tuple[np.ndarray, AnnouncingDevice]:
        """A block and its device, as copies, since the scheme may write to them."""
        memory = {name: v.copy() for name, v in self._memories.get((id, start), {}).items()}
        gradient = self._gradients[id][start : start + entries].copy()
        return gradient, AnnouncingDevice(id, round, start, self._config.seed, memory)

    def _keep(self, device: AnnouncingDevice, memories: dict[ByBlock, Arrays]) -> None:
        if device.memory or (device.id, device.start) in self._memories:
            owner = f"the scheme {self._part.name}"
            memories[device.id, device.start] = storable(device.memory, owner, "device.memory")

    def _announce(self, round: int, id: int, start: int, entries: int) -> np.ndarray:
        if not self.scheme.announces:
            return np.empty(0)
        gradient, device = self._view(round, id, start, entries)
        with self._part.blamed():
            values = self._instance(id).announce(gradient, device)
        self._keep(device, self._memories)  # a block is announced once, so this takes effect now
        self._announced[id, start] = numbers(values, self._part.name, "announce")
        return self._announced[id, start]

    def _encode(self, manifest: Manifest, cue: Cue, row: int) -> tuple[np.ndarray, np.ndarray]:
        id, name = cue.devices[row], self._part.name
        if id in self._encoded and self._encoded[id][0] == manifest.start:
            return self._encoded[id][1:]
        gradient, known = self._view(manifest.round, id, manifest.start, manifest.entries)
        device = Device(
            **vars(known),
            announced=self._announced.get((id, manifest.start), np.empty(0)),
            share=cue.shares[row],
            slot=cue.slots[row],
            senders=cue.senders,
            feedback=None if cue.feedback is None else cue.feedback[row],
        )
        with self._part.blamed():
            result = self._instance(id).encode(gradient, device)
        symbols, header = result if isinstance(result, tuple) and len(result) == 2 else (result, ())
        symbols, wanted = np.asarray(symbols), self.scheme.resources(manifest.entries)
        if symbols.shape != (wanted,) or symbols.dtype.kind not in "cfiu":
            raise InputError(
                f"the scheme {name} encoded {symbols.dtype} of shape {symbols.shape}; `encode` "
                f"must return (symbols, header), with the {wanted} that `resources` asks for"
            )
        self._keep(device, self._remembered)
        header = numbers(header, name, "encode")
        if wanted > self.framing.capacity:  # its other frames follow
            self._encoded[id] = manifest.start, symbols, header
        return symbols, header
