"""The transmit chain of every link: from a round's request to each frame's symbols."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dsp.ofdm import papr_db
from receivers.side import Layer
from testbed.config import Config
from testbed.downlink import received_weights
from testbed.errors import InputError
from testbed.net.messages import Arrays, Compute, Cue, Encoded, Manifest, Ready
from testbed.schemes import Device, attach_scheme, make_scheme
from testbed.schemes.returns import numbers, padded, storable
from testbed.setup.adversaries import adversaries, forged
from testbed.setup.framing import Framing
from testbed.setup.plugins import blamed_on

if TYPE_CHECKING:
    from testbed.setup.task import Task

_PAPR_DEVICES = 4  # it takes an inverse FFT, which the model link has no other use for
_MEMORY = "memory."  # + "device.start.name" in a checkpoint

Memories = dict[tuple[int, int], Arrays]  # by device and the block's start


class Sender:
    """Hosts some devices. Without a task they send the gradients that they are handed."""

    def __init__(self, config: Config, devices: Sequence[int], task: "Task | None") -> None:
        self.framing = Framing(config)
        self._config, self._hosted = config, list(devices)
        self._learners = task.devices(self.framing.capacity) if task else None
        self._scheme = make_scheme(config)
        self._adversaries, self._attached = adversaries(config), False
        # A block may be encoded again when a burst is repeated, so each time starts from
        # `_memories`, and what it leaves in `_remembered` takes their place only after the round.
        self._memories: Memories = {}
        self._remembered: Memories = {}
        self._gradients: dict[int, np.ndarray] = {}
        self._encoded: dict[int, tuple[int, np.ndarray, np.ndarray]] = {}  # of a block under way

    def attach(self, size: int, layers: Sequence[Layer]) -> None:
        """Tell the scheme of the model."""
        if not self._attached:
            self._blocks = attach_scheme(self._scheme, self._config, size, layers)
            self._attached = True

    def compute(self, request: Compute) -> Ready:
        """Get the round's gradients, and say what the control plane carries about them."""
        self._end_round()  # first, or two rounds' gradients would be in memory at once
        count = len(request.devices)
        if self._learners is None:
            assert request.gradients is not None
            gradients, batch_sizes = request.gradients, np.zeros(count, int)
            losses, buffers = np.zeros(count), np.zeros((count, 0), np.float32)
        else:
            gradients, batch_sizes, losses, buffers = self._learn(request)
        self._gradients = dict(zip(request.devices, gradients, strict=True))
        for device in self._gradients.keys() & self._adversaries:
            own = self._gradients[device]
            self._gradients[device] = forged(self._config, own, request.round, device)
        fit = np.isfinite(np.column_stack([losses, buffers])).all(axis=1)
        fit &= [np.isfinite(gradient).all() for gradient in self._gradients.values()]
        able = np.array(request.devices)[fit].tolist()
        announced = [self._announce(request.round, d, *b) for d in able for b in self._blocks]
        values = padded(announced)
        return Ready(
            ticket=request.ticket,
            devices=able,
            announced=values.reshape(len(able), len(self._blocks) * values.shape[1]),
            batch_sizes=batch_sizes[fit].tolist(),
            losses=losses[fit].tolist(),
            buffers=buffers[fit],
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
            if piece.dtype.kind == "c":
                grids = grids.astype(np.complex64, copy=False)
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
        return grids, encoded

    def state(self) -> Arrays:
        """What the devices carry from round to round."""
        state = self._learners.state(self._hosted) if self._learners else {}
        for (device, start), memory in (self._memories | self._remembered).items():
            state |= {f"{_MEMORY}{device}.{start}.{name}": v for name, v in memory.items()}
        return state

    def restore(self, state: Arrays) -> None:
        """Go on from `state`, which may hold other hosts' devices too."""
        self._memories, self._remembered = {}, {}
        for key in (key for key in state if key.startswith(_MEMORY)):
            _, device, start, name = key.split(".", 3)
            if int(device) in self._hosted:
                self._memories.setdefault((int(device), int(start)), {})[name] = state[key]
        if self._learners:
            self._learners.restore({k: v for k, v in state.items() if not k.startswith(_MEMORY)})

    def _learn(self, request: Compute) -> list[np.ndarray]:
        """Gradients, batch sizes, losses and buffers, at the weights that each device received."""
        assert self._learners
        config, round, sent = self._config, request.round, request.parameters
        if config.downlink.snr_db is None:
            found = self._learners.compute(round, request.devices, sent)
            return [found.values, found.batch_sizes, found.losses, found.buffers]
        rows = []
        for device in request.devices:
            own = sent | {"weights": received_weights(config, sent["weights"], round, device)}
            found = self._learners.compute(round, [device], own)
            rows.append([found.values, found.batch_sizes, found.losses, found.buffers])
        return [np.concatenate(column) for column in zip(*rows, strict=True)]

    def _end_round(self) -> None:
        self._memories |= self._remembered
        self._remembered, self._gradients, self._encoded = {}, {}, {}

    def _view(self, round: int, id: int, start: int, entries: int) -> tuple[np.ndarray, Device]:
        """A block and its device, as copies where the scheme might write to them."""
        gradient = self._gradients[id][start : start + entries]
        memory = {name: v.copy() for name, v in self._memories.get((id, start), {}).items()}
        device = Device(id, round, start, self._config.seed, memory)
        return gradient.copy() if ":" in self._config.scheme else gradient, device

    def _announce(self, round: int, id: int, start: int, entries: int) -> np.ndarray:
        if not self._scheme.announces:
            return np.empty(0)
        with blamed_on("scheme", self._config.scheme):
            values = self._scheme.announce(*self._view(round, id, start, entries))
        return numbers(values, self._config.scheme, "announce")

    def _encode(self, manifest: Manifest, cue: Cue, row: int) -> tuple[np.ndarray, np.ndarray]:
        id, name = cue.devices[row], self._config.scheme
        if id in self._encoded and self._encoded[id][0] == manifest.start:
            return self._encoded[id][1:]
        gradient, device = self._view(manifest.round, id, manifest.start, manifest.entries)
        told: dict[str, Any] = {"share": cue.shares[row], "slot": cue.slots[row]}
        told["feedback"] = None if cue.feedback is None else cue.feedback[row]
        with blamed_on("scheme", name):
            result = self._scheme.encode(gradient, replace(device, senders=cue.senders, **told))
        symbols, header = result if isinstance(result, tuple) and len(result) == 2 else (result, ())
        symbols, wanted = np.asarray(symbols), self._scheme.resources(manifest.entries)
        if symbols.shape != (wanted,) or symbols.dtype.kind not in "cfiu":
            raise InputError(
                f"the scheme {name} encoded {symbols.dtype} of shape {symbols.shape}; `encode` "
                f"must return (symbols, header), with the {wanted} that `resources` asks for"
            )
        if device.memory or (id, manifest.start) in self._memories:
            self._remembered[id, manifest.start] = storable(device.memory, name, "device.memory")
        header = numbers(header, name, "encode")
        if wanted > self.framing.capacity:  # its other frames follow
            self._encoded[id] = manifest.start, symbols, header
        return symbols, header
