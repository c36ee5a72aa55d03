"""One round at the server, the same on every link and for `Uplink`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from dsp.seeds import stream
from receivers.side import Layer
from testbed.config import Config
from testbed.errors import RunError
from testbed.links import open_link
from testbed.links.account import Account, Participant
from testbed.links.decoding import Decoded, Decoder, Sounding
from testbed.links.ledger import Ledger
from testbed.links.link import Delivery
from testbed.links.provenance import provenance
from testbed.links.result import Aggregate
from testbed.net.messages import Arrays, Compute
from testbed.schemes import Block
from testbed.schemes.returns import answered, padded, storable
from testbed.setup.plugins import blamed_on

if TYPE_CHECKING:
    from testbed.setup.task import Task

BlockHook = Callable[[Delivery, Decoded], None]
_MAX_EMPTY_ROUNDS = 5
_SCHEME = "scheme."  # begins the server's part of a scheme's state in a checkpoint


@dataclass(frozen=True)
class Handed:
    """Gradients that the caller computed. Each array has a row for every device, present or not."""

    present: list[int]
    gradients: np.ndarray
    weights: np.ndarray
    batch_sizes: np.ndarray


class Rounds:
    """Starts the link's processes at once, and stops them on leaving the `with` block.

    `listen` waits for devices that were started elsewhere, and `learning=False` has the devices
    send gradients that they are handed.
    """

    def __init__(self, config: Config, listen: bool = False, *, learning: bool = True) -> None:
        self._config, self._decoder = config, Decoder(config)
        self._scheme, self._empty_rounds = self._decoder.scheme, 0
        self._on_block: BlockHook | None = None
        self._link = open_link(config, listen, learning)
        self._blas = ThreadpoolController().select(user_api="blas")

    def exchange(self, round: int, request: Arrays | Handed) -> Aggregate:
        """From the model's parameters, or from gradients, to the over-the-air weighted mean."""
        account = Account(self._scheme, self._decoder.framing)
        ledger, mean = account.ledger, np.zeros(self._scheme.size, np.float32)
        with self._blas.limit(limits=1):
            # Who takes part, and their gradients.
            chosen, sounding = self._choose(round, request, ledger)
            participants = self._prepare(round, chosen, request, ledger)

            # Their channels, if the scheme has to know them before anything is sent.
            if participants and (self._scheme.sounding or self._scheme.channel_at_devices):
                sounding = sounding or self._sound(round, list(participants), ledger)
                if sounding:
                    account.sounded(sounding)
            else:
                sounding = None

            # Block by block: the server answers, the devices encode, the link carries, it decodes.
            blocks = self._answer(round, participants, sounding, ledger)
            for delivery in self._link.carry(blocks, ledger):
                block = delivery.block
                if not block.devices:
                    break
                decoded = self._decoder.decode(delivery)
                mean[block.start : block.start + block.entries] = decoded.estimate.mean
                account.add(delivery, decoded)
                if self._on_block:
                    with ledger.stage("record"):
                        self._on_block(delivery, decoded)
        return self._insist_on_progress(account.close(mean, participants))

    def _choose(
        self, round: int, request: Arrays | Handed, ledger: Ledger
    ) -> tuple[list[int], Sounding | None]:
        """The round's devices, and the sounding if it took one to choose them."""
        config, count = self._config, self._config.devices_per_round
        everyone = request.present if isinstance(request, Handed) else list(range(config.devices))
        if count >= len(everyone):
            return everyone, None
        if config.learning.selection == "random":
            order = stream(config.seed, "selection", round).permutation(everyone)
            return sorted(order[:count].tolist()), None
        if (sounding := self._sound(round, everyone, ledger)) is None:
            return [], None
        best = np.argsort(sounding.channel.power.mean(axis=0), kind="stable")[-count:]
        return sorted(sounding.devices[row] for row in best), sounding

    def _prepare(
        self, round: int, devices: list[int], request: Arrays | Handed, ledger: Ledger
    ) -> dict[int, Participant]:
        """The devices that have a gradient. Learning ones are weighted by their batch sizes."""
        if handed := isinstance(request, Handed) and request:
            all_of_them = len(devices) == len(handed.gradients)
            rows = handed.gradients if all_of_them else handed.gradients[devices]
            compute = Compute(round=round, devices=devices, gradients=rows)
        else:
            compute = Compute(round=round, devices=devices, parameters=request)
        found, unfit = {}, []
        for ready in self._link.prepare(compute, ledger) if devices else []:
            unfit += ready.not_finite
            for row, device in enumerate(ready.devices):
                size = int(handed.batch_sizes[device]) if handed else ready.batch_sizes[row]
                weight = handed.weights[device] if handed else size
                announced = ready.announced[row].reshape(len(self._blocks), -1)
                found[device] = Participant(
                    announced, size, weight, ready.losses[row], ready.buffers[row]
                )
        if unfit and not found:
            raise RunError(
                f"in round {round}, every device's gradient has NaN or infinite values, "
                "which cannot be sent; lower learning.rate, or check the model and the data"
            )
        ledger.left_out |= dict.fromkeys(unfit, "the gradient has NaN or infinite values")
        ledger.dropped.update(["non-finite"] * len(unfit))
        return dict(sorted(found.items()))

    def _sound(self, round: int, devices: list[int], ledger: Ledger) -> Sounding | None:
        record = self._link.sound(round, devices, ledger)
        with ledger.stage("estimate"):
            return self._decoder.sounding(record) if record else None

    def _answer(
        self,
        round: int,
        participants: dict[int, Participant],
        sounding: Sounding | None,
        ledger: Ledger,
    ) -> Iterator[Block]:
        """Each block in turn, with the scheme's answer, for the devices that are still there."""
        for index, (start, entries) in enumerate(self._blocks):
            left = {d: each for d, each in participants.items() if d not in ledger.left_out}
            if not left:
                return
            weights = [each.weight for each in left.values()]
            block = Block(
                round=round,
                start=start,
                entries=entries,
                devices=list(left),
                weights=weights,
                batch_sizes=[each.batch_size for each in left.values()],
                slots=list(range(len(left))),
                senders=len(left),
                total_weight=sum(weights),
                announced=padded([each.announced[index] for each in left.values()]),
                headers=np.empty((len(left), 0)),
                sounded_at=sounding.first if sounding else 0,
            )
            with ledger.stage("answer"), blamed_on("scheme", self._config.scheme):
                answer = self._scheme.answer(
                    block, sounding.of(block.devices) if sounding else None
                )
            yield answered(block, answer, self._config.scheme)

    def _insist_on_progress(self, result: Aggregate) -> Aggregate:
        self._empty_rounds = 0 if result.figures.heard else self._empty_rounds + 1
        if self._empty_rounds >= _MAX_EMPTY_ROUNDS:
            raise RunError(
                f"no gradient has arrived in {self._empty_rounds} rounds (in the last: "
                f"{'; '.join(result.events[-4:-1])}); raise network.timeout_s if the devices are "
                "only slow, or check radios with `airgrad doctor`"
            )
        return result

    def attach(self, task: "Task", on_block: BlockHook | None = None) -> None:
        """Wait until the devices are ready to learn `task`. `on_block` sees each decoded block."""
        self._on_block, self._blocks = on_block, self._decoder.attach(task.size, task.layers)
        self._link.attach(task, self._scheme)

    def attach_gradients(self, size: int, layers: Sequence[Layer]) -> None:
        """Wait until the devices are ready to send gradients of `size` entries."""
        self._blocks = self._decoder.attach(size, layers)
        self._link.attach(None, self._scheme)

    def state(self) -> Arrays:
        """What the link and the scheme carry from round to round, for a checkpoint."""
        own = storable(self._scheme.state(), self._config.scheme, "its state")
        return self._link.state() | {_SCHEME + name: value.copy() for name, value in own.items()}

    def restore(self, state: Arrays) -> None:
        """Go on from `state`."""
        own = {key.removeprefix(_SCHEME): v for key, v in state.items() if key.startswith(_SCHEME)}
        self._scheme.restore(own)
        self._link.restore({key: v for key, v in state.items() if not key.startswith(_SCHEME)})

    def provenance(self) -> dict[str, Any]:
        """What is real in this link, and what is simulated."""
        found = provenance(self._config, self._link.radios())
        found["simulated"] += [self._scheme.idealised] * bool(self._scheme.idealised)
        return found

    def close(self) -> None:
        """Stop the processes and silence the radios."""
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
