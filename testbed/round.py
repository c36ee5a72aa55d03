"""The server's side of a round on any link: choose devices, carry the frames, take the mean."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from dsp.seeds import stream
from fl.aggregate import weighted_mean
from testbed.config import Config
from testbed.errors import InputError, RunError
from testbed.links.link import Delivery, Ledger, Link, frame_mean
from testbed.links.provenance import provenance
from testbed.links.result import Aggregate, Costs, Figures
from testbed.links.scoring import Scorer
from testbed.net.messages import Arrays, Compute, FrameRecord, LayerPlace, Manifest, Ready
from testbed.setup.framing import Framing
from testbed.setup.roster import name_devices, real_devices

if TYPE_CHECKING:
    from receivers import Layer
    from testbed.setup.task import Task

FrameHook = Callable[[FrameRecord, Delivery], None]
_NOT_FINITE = "the gradient has NaN or infinite values"
_MAX_EMPTY_ROUNDS = 5


@dataclass(frozen=True)
class _Member:
    """What the control plane knows of one device in one round."""

    norms: np.ndarray  # one for each frame
    batch_size: int
    weight: float
    loss: float
    buffers: np.ndarray


class Rounds:
    """Starts the link's processes at once, and stops them on leaving the `with` block.

    `listen` waits for devices that were started elsewhere, and `learning=False` has the devices
    send gradients that they are handed.
    """

    def __init__(self, config: Config, listen: bool = False, *, learning: bool = True) -> None:
        self._config = config
        self._framing = Framing(config)
        self._size = self._empty_rounds = 0
        self._layers: list[LayerPlace] = []
        self._on_frame: FrameHook | None = None
        self._link = _open(config, listen, learning)
        self._blas = ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the processes and silence the radios."""
        self._link.close()

    def attach(self, task: "Task", on_frame: FrameHook | None = None) -> None:
        """Wait until the devices are ready to learn `task`. `on_frame` sees each decoded frame."""
        self._on_frame = on_frame
        self._describe(task.size, task.layers)
        self._link.attach(task, task.size)

    def attach_gradients(self, size: int, layers: Sequence["Layer"]) -> None:
        """Wait until the devices are ready to send gradients of `size` entries."""
        self._describe(size, layers)
        self._link.attach(None, size)

    def exchange(self, round: int, parameters: Arrays) -> Aggregate:
        """One round of learning devices, weighted by their batch sizes."""
        ledger = Ledger()
        with self._blas.limit(limits=1):
            devices = self._choose(round, list(range(self._config.devices)), ledger)
            request = Compute(round=round, devices=devices, parameters=parameters)
            return self._aggregate(round, self._prepare(request, ledger), ledger)

    def exchange_gradients(
        self,
        round: int,
        present: list[int],
        gradients: np.ndarray,
        weights: np.ndarray,
        batch_sizes: np.ndarray,
    ) -> Aggregate:
        """One round of given gradients. Each array has a row for every device, present or not."""
        ledger = Ledger()
        with self._blas.limit(limits=1):
            devices = self._choose(round, present, ledger)
            rows = gradients if len(devices) == len(gradients) else gradients[devices]
            request = Compute(round=round, devices=devices, gradients=rows)
            members = {
                device: _Member(m.norms, int(batch_sizes[device]), weights[device], 0, m.buffers)
                for device, m in self._prepare(request, ledger).items()
            }
            return self._aggregate(round, members, ledger)

    def state(self) -> Arrays:
        """What the link carries from round to round, for a checkpoint."""
        return self._link.state()

    def restore(self, state: Arrays) -> None:
        """Go on from `state`."""
        self._link.restore(state)

    def provenance(self) -> dict[str, Any]:
        """What is real in this link, and what is simulated."""
        return provenance(self._config, self._link.radios())

    def _describe(self, size: int, layers: Sequence["Layer"]) -> None:
        self._size = size
        self._layers = [LayerPlace(**asdict(layer)) for layer in layers]

    def _choose(self, round: int, everyone: list[int], ledger: Ledger) -> list[int]:
        config, count = self._config, self._config.devices_per_round
        if count >= len(everyone):
            return everyone
        if config.learning.selection == "random":
            order = stream(config.seed, "selection", round).permutation(everyone)
            return sorted(order[:count].tolist())
        sounding = Manifest(
            round=round,
            start=0,
            entries=0,
            devices=everyone,
            norms=[0.0] * len(everyone),
            batch_sizes=[0] * len(everyone),
            layers=[],
        )
        heard = self._link.carry(sounding, ledger, keep_record=False).decoded
        if heard is None:
            return []
        return sorted(heard.devices[row] for row in np.argsort(heard.power, kind="stable")[-count:])

    def _prepare(self, request: Compute, ledger: Ledger) -> dict[int, _Member]:
        replies: list[Ready] = self._link.prepare(request, ledger) if request.devices else []
        members = {
            device: _Member(norms, batch_size, batch_size, loss, buffers)
            for r in replies
            for device, norms, batch_size, loss, buffers in zip(
                r.devices, r.norms, r.batch_sizes, r.losses, r.buffers, strict=True
            )
        }
        unfit = [device for reply in replies for device in reply.not_finite]
        if unfit and not members:
            raise RunError(
                f"in round {request.round}, every device's gradient has NaN or infinite values, "
                "which cannot be sent; lower learning.rate, or check the model and the data"
            )
        ledger.left_out |= dict.fromkeys(unfit, _NOT_FINITE)
        if unfit:
            ledger.dropped["non-finite"] += len(unfit)
        return dict(sorted(members.items()))

    def _aggregate(self, round: int, members: dict[int, _Member], ledger: Ledger) -> Aggregate:
        mean, scorer = np.zeros(self._size, np.float32), Scorer(self._config.devices)
        heard = list(members)
        for index, (start, entries) in enumerate(self._framing.pieces(self._size)):
            if not heard:
                break
            manifest = Manifest(
                round=round,
                start=start,
                entries=entries,
                devices=heard,
                norms=[members[device].norms[index] for device in heard],
                batch_sizes=[members[device].batch_size for device in heard],
                layers=self._layers,
            )
            heard = self._frame(manifest, members, mean[start : start + entries], scorer, ledger)
        # Part of a gradient is no step downhill: without a device in every frame, drop the round.
        if not (heard and np.isfinite(mean).all()):
            mean[:], heard = 0, []
        events = _events(ledger, heard)
        self._insist_on_progress(heard, events)
        costs = Costs(dict(ledger.seconds), ledger.control_bytes, dict(ledger.dropped))
        reports = _reports([members[device] for device in heard])
        figures = self._figures(heard, scorer, ledger)
        return Aggregate(mean, figures, costs, events, scorer.snapshot, reports)

    def _frame(
        self,
        manifest: Manifest,
        members: Mapping[int, _Member],
        mean: np.ndarray,
        scorer: Scorer,
        ledger: Ledger,
    ) -> list[int]:
        """Carry a frame and fill in its part of the mean. Returns the devices that arrived."""
        delivery = self._link.carry(manifest, ledger, keep_record=bool(self._on_frame))
        if delivery.decoded is None:
            return []
        if self._on_frame and delivery.record:
            with ledger.stage("record"):
                self._on_frame(delivery.record, delivery)
        with ledger.stage("aggregate"), np.errstate(over="ignore", invalid="ignore"):
            arrived = manifest.only(delivery.decoded.devices)
            weights = [members[device].weight for device in arrived.devices]
            mean[:], shares = frame_mean(arrived, delivery.decoded, weights)
            scorer.add(arrived, delivery, mean, shares)
        return arrived.devices

    def _insist_on_progress(self, heard: list[int], events: list[str]) -> None:
        self._empty_rounds = 0 if heard else self._empty_rounds + 1
        if self._empty_rounds >= _MAX_EMPTY_ROUNDS:
            raise RunError(
                f"no gradient has arrived in {self._empty_rounds} rounds (in the last: "
                f"{'; '.join(events[-4:-1])}); raise network.timeout_s if the devices are only "
                "slow, or check radios with `airgrad doctor`"
            )

    def _figures(self, heard: list[int], scorer: Scorer, ledger: Ledger) -> Figures:
        frame, airtime = self._framing.format, ledger.airtime_samples
        pieces = self._framing.pieces(self._size) if heard else []
        data = sum(self._framing.data_symbols(n) for _, n in pieces) * frame.ofdm.fft_size
        pilots = len(pieces) * frame.pilot_symbols * frame.ofdm.symbol_length
        turns = 1
        if self._config.access == "sequential":
            turns = sum(device in real_devices(self._config) for device in heard)
        share = turns / airtime if airtime else 0.0
        return Figures(
            heard=heard,
            left_out={str(device): why for device, why in sorted(ledger.left_out.items())},
            device_clock_ppm=[ledger.clock_ppm.get(d) for d in range(self._config.devices)],
            airtime_s=airtime / self._config.radio.sample_rate_hz,
            overhead_share=round(1 - share * data, 4) if airtime else 0.0,
            pilot_share=round(share * pilots, 4),
            clipped_samples=ledger.clipped,
            **scorer.figures(),
        )


def _open(config: Config, listen: bool, learning: bool) -> Link:
    # Imported here, so that the server of a process link never loads Numba, nor the model ZMQ.
    if config.link == "model" or config.receiver == "perfect":
        if listen:
            raise InputError(
                f"link is {config.link} and receiver is {config.receiver}, so no device has "
                "anything to send; use `airgrad run`, or link: zmq or pluto with a real receiver"
            )
        from testbed.links.model import ModelLink

        return ModelLink(config)
    from testbed.links.iq.server import IqLink

    return IqLink(config, listen, learning)


def _reports(members: list[_Member]) -> dict[str, Any]:
    weights = np.array([member.weight for member in members])
    if not weights.sum():
        return {"loss": None, "buffers": None}
    return {
        "loss": float(np.average([member.loss for member in members], weights=weights)),
        "buffers": weighted_mean(np.stack([member.buffers for member in members]), weights),
    }


def _events(ledger: Ledger, heard: list[int]) -> list[str]:
    by_reason = defaultdict(list)
    for device, reason in sorted(ledger.left_out.items()):
        by_reason[reason].append(device)
    events = ledger.events + [
        f"left out {name_devices(devices)}: {reason}" for reason, devices in by_reason.items()
    ]
    events += [f"dropped {count} {reason} message(s)" for reason, count in ledger.dropped.items()]
    return events if heard else [*events, "no gradient arrived whole, so the model stays as it is"]
