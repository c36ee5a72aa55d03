"""`link: zmq` and `link: pluto`: the server conducts nodes, a receiver and perhaps an air."""

import contextlib
import secrets
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from testbed.config import Config
from testbed.errors import InputError, RunError
from testbed.links.iq.free_running import synchroniser
from testbed.links.iq.supervisor import Member, Supervisor
from testbed.links.ledger import Ledger
from testbed.links.link import Delivery, Link
from testbed.net.messages import (
    Arrays,
    Burst,
    Clocks,
    Collect,
    Collected,
    Compute,
    FrameRecord,
    Json,
    Manifest,
    Message,
    Ready,
    Report,
    Reveal,
    Save,
    Schedule,
    Sent,
    State,
    StreamReport,
    Truth,
    Welcome,
)
from testbed.net.sockets import Access, public_access
from testbed.schemes import Scheme
from testbed.setup.channels import channel_source
from testbed.setup.roster import local_nodes, real_devices, shared_settings

if TYPE_CHECKING:
    from testbed.setup.task import Task

# Not the control plane: the scorer's side path, results on their way to the trainer, checkpoints.
_NOT_CONTROL = ("Reveal", "Truth", "Collected", "Save", "State", "Welcome", "Hello", "Ping")
_POLL_S = 0.25

M = TypeVar("M", bound=Message)


class IqLink(Link):
    """With `listen`, the nodes of real devices (on `zmq`, of all) are started elsewhere."""

    def __init__(self, config: Config, listen: bool, learning: bool) -> None:
        super().__init__(config)
        self._prepared = 0  # the latest round for which gradients were asked
        self._state: Arrays = {}
        # By name, because a node that was restarted within a round has no gradients to send in it.
        self._in_round: set[bytes] = set()
        simulated = len(real_devices(config)) < config.devices
        # Whatever the other processes would refuse is better refused before any of them is started.
        if simulated:
            channel_source(config)
        if config.free_running:
            synchroniser(config)
        with contextlib.ExitStack() as stack:
            self._config = config = _with_bench(stack, config, listen)
            port = config.network.port if listen else 0
            access = public_access(config) if listen else Access("127.0.0.1", secrets.token_hex(8))
            self._supervisor = supervisor = stack.enter_context(
                contextlib.closing(Supervisor(config, access, port))
            )
            supervisor.welcome = self._welcome
            for devices in local_nodes(config, listen):
                supervisor.launch("node", devices=devices, learning=learning)
            self._receiver = supervisor.launch("receiver")
            self._air = supervisor.launch("air", air_port=port and port + 1) if simulated else None
            self._running = stack.pop_all()

    def attach(self, task: "Task | None", scheme: Scheme) -> None:
        """Wait until every process has joined."""
        super().attach(task, scheme)
        config, size = self._config, scheme.size
        self._blocks = len(scheme.blocks())
        self._remembers = (
            bool(config.learning.top_k or config.options) or config.scheme != "separate"
        )
        frame = self._framing.format.length(config.frame.max_symbols) + (1 << 16)
        whole_gradients = 32 * size * config.devices if self._remembers else 0
        streams = 8 * frame * (config.antennas + config.devices)
        channel = 8 * (config.frame.prefix + 1) * config.antennas * config.devices
        buffers = task.network.initial["buffers"].nbytes * config.devices if task else 0
        self._supervisor.hub.max_bytes = whole_gradients + streams + channel + buffers + (1 << 22)
        self._supervisor.settings = shared_settings(config, size)
        self._supervisor.wait_for_everyone()

    def prepare(self, request: Compute, ledger: Ledger) -> list[Ready]:
        """Have the nodes get their devices' gradients ready."""
        self._begin_round()
        self._prepared = request.round

        def for_node(devices: list[int]) -> Compute:
            part: dict[str, object] = {"devices": devices}
            if request.gradients is not None and devices != request.devices:
                part["gradients"] = request.gradients[np.searchsorted(request.devices, devices)]
            return request.model_copy(update=part)

        with ledger.stage("gradients"):
            replies = self._ask_nodes(request.devices, for_node, Ready, ledger)
        self._settle(ledger)
        return replies

    def _send(
        self, manifest: Manifest, delivery: Delivery | None, ledger: Ledger
    ) -> FrameRecord | None:
        """Have bursts sent, as the receiver asks for them, until it has the frame."""
        if manifest.round != self._prepared:  # a sounding from which the devices are chosen
            self._begin_round()
        reveal = bool(delivery) and manifest.part == 0 and self._config.network.score
        while True:
            with ledger.stage("transmit"):
                collect = self._transmit(manifest, delivery, ledger)
            # The nodes are idle while the receiver works, so the side path costs no time.
            side_path = self._reveals(manifest) if reveal else {}
            began = time.perf_counter()
            replies = self._supervisor.ask({self._receiver: collect, **side_path}, self._fits)
            collected = cast(Collected, replies.pop(self._receiver))
            _book(collected, time.perf_counter() - began, ledger)
            for reply in cast(Iterable[Truth], replies.values()):
                assert delivery
                delivery.truth.update(zip(reply.devices, reply.gradients, strict=True))
            reveal = False
            if collected.done:
                break
        arrived = collected.record.manifest.devices if collected.record else []
        for device in set(manifest.devices) - set(arrived):
            ledger.left_out.setdefault(device, collected.lost.get(device, "it was not heard"))
        for device in arrived:
            ledger.left_out.pop(device, None)  # its turn came before its node's trouble
        self._settle(ledger)
        return collected.record

    def state(self) -> Arrays:
        """The devices' error feedback, and the clocks of simulated radios."""
        config = self._config
        keepers = list(self._supervisor.nodes) if self._remembers else []
        if config.free_running and config.link == "zmq":  # real streams start anew with each run
            keepers.append(self._receiver)
        if keepers:
            for reply in self._supervisor.ask(dict.fromkeys(keepers, Save())).values():
                self._state = self._state | cast(State, reply).arrays
        return self._state

    def restore(self, state: Arrays) -> None:
        """Every process gets the state with its next welcome."""
        self._state = dict(state)
        for member in self._supervisor.members:
            member.welcomed = False

    def radios(self) -> list[Json]:
        """What each radio said of itself."""
        return [radio for m in self._supervisor.members if m.hello for radio in m.hello.radios]

    def close(self) -> None:
        """Stop the processes, and after them an emulated bench."""
        self._running.close()

    def _begin_round(self) -> None:
        self._supervisor.wait_for_a_node()
        self._in_round = {node.name for node in self._supervisor.nodes if not node.trouble}

    def _welcome(self, member: Member) -> Welcome:
        for_receiver = member.role == "receiver"
        return Welcome(
            air_port=self._air.hello.air_port if self._air and self._air.hello else None,
            size=self._scheme.size,
            layers=list(self._scheme.layers),
            state={key: v for key, v in self._state.items() if (key == "sync") == for_receiver},
        )

    def _transmit(self, manifest: Manifest, delivery: Delivery | None, ledger: Ledger) -> Collect:
        """Have the receiver's next burst sent. Returns what it has to be told of that."""
        streams = self._streams(manifest, ledger) if self._config.link == "pluto" else []
        coherent = bool(delivery) and self._scheme.channel_at_devices
        schedule = Schedule(
            manifest=manifest, absent=list(ledger.left_out), streams=streams, coherent=coherent
        )
        burst = cast(Burst, self._supervisor.ask({self._receiver: schedule})[self._receiver])

        def for_node(devices: list[int]) -> Burst:
            own = {d: burst.corrections[d] for d in devices if d in burst.corrections}
            cue = delivery.block.cue(devices) if delivery and burst.kind == "data" else None
            part = {"devices": devices, "corrections": own, "cue": cue, "notes": []}
            return burst.model_copy(update=part)

        replies = self._ask_nodes(burst.devices, for_node, Sent, ledger)
        for reply in replies:
            for device, energy in reply.energy.items():
                ledger.energy[device] += energy
            for encoded in reply.encoded if delivery else ():
                assert delivery
                ledger.measured(manifest, encoded)
                delivery.headers.update(zip(encoded.devices, encoded.headers, strict=True))
        return Collect(
            burst=self._supervisor.ticket,
            devices=sorted(device for reply in replies for device in reply.devices),
            late=[device for reply in replies for device in reply.late],
        )

    def _streams(self, manifest: Manifest, ledger: Ledger) -> list[StreamReport]:
        """Where the transmitters' counts stand. With none streaming, wait for one."""
        config = self._config
        real = [device for device in manifest.devices if device in real_devices(config)]
        deadline = time.monotonic() + config.network.timeout_s
        while True:
            began = time.monotonic()
            replies = self._ask_nodes(real, lambda devices: Report(), Clocks, ledger)
            age = round((time.monotonic() - began) * config.radio.sample_rate_hz)
            streams = [stream for reply in replies for stream in reply.streams]
            everyone = len(real) == len(real_devices(config))
            if streams or not (replies and everyone):
                return [s.model_copy(update={"uncertainty": s.uncertainty + age}) for s in streams]
            if began > deadline:
                raise RunError(
                    f"no transmitter has streamed for {config.network.timeout_s:g} s; "
                    "check the cables, then go on with --resume"
                )
            time.sleep(_POLL_S)

    def _reveals(self, manifest: Manifest) -> dict[Member, Reveal]:
        return {
            node: Reveal(start=manifest.start, entries=manifest.entries, devices=devices)
            for node, devices in self._hosts(manifest.devices).items()
            if node.name in self._in_round
        }

    def _hosts(self, devices: Iterable[int]) -> dict[Member, list[int]]:
        wanted = set(devices)
        hosted = {node: [d for d in node.devices if d in wanted] for node in self._supervisor.nodes}
        return {node: own for node, own in hosted.items() if own}

    def _ask_nodes(
        self,
        devices: Iterable[int],
        request: Callable[[list[int]], Message],
        kind: type[M],
        ledger: Ledger,
    ) -> list[M]:
        """Ask the nodes of these devices. Those of a node that does not reply are left out."""
        asked = [device for device in devices if device not in ledger.left_out]
        hosts = self._hosts(asked)
        able = {node: request(own) for node, own in hosts.items() if node.name in self._in_round}
        replies = self._supervisor.ask(able, self._fits)
        reasons = dict.fromkeys(asked, "it has no node")
        for node, own in hosts.items():
            for device in own:
                if node in replies:
                    del reasons[device]
                else:
                    reasons[device] = node.trouble or "its node came back too late for this round"
        ledger.left_out |= reasons
        return cast(list[M], list(replies.values()))

    def _fits(self, request: Message, reply: Message) -> bool:
        """Whether a node's reply is about what it was asked, in the right shapes."""
        match request, reply:
            case Compute(), Ready():
                buffers = request.parameters.get("buffers", ())
                return (
                    sorted(reply.devices + reply.not_finite) == request.devices
                    and reply.announced.shape[1] % self._blocks == 0
                    and reply.buffers.shape[1] == len(buffers)
                )
            case Burst(), Sent():
                encoded = [device for each in reply.encoded for device in each.devices]
                named = {*reply.devices, *reply.late, *reply.energy, *encoded}
                has_headers = not request.cue or set(reply.devices) <= set(encoded)
                return named <= set(request.devices) and has_headers
            case Reveal(), Truth():
                shape = (len(request.devices), request.entries)
                return reply.devices == request.devices and reply.gradients.shape == shape
        return True

    def _settle(self, ledger: Ledger) -> None:
        """Move what the supervisor has noted into the round's ledger."""
        supervisor = self._supervisor
        ledger.events += supervisor.notes
        ledger.dropped += supervisor.take_dropped()
        traffic = supervisor.hub.traffic
        ledger.control_bytes += sum(n for kind, n in traffic.items() if kind not in _NOT_CONTROL)
        supervisor.notes.clear()
        traffic.clear()


def _book(collected: Collected, waited_s: float, ledger: Ledger) -> None:
    ledger.book(collected.seconds)
    ledger.book({"transfer": max(0.0, waited_s - sum(collected.seconds.values()))})
    ledger.dropped.update(collected.dropped)
    ledger.clock_ppm |= collected.clock_ppm
    ledger.airtime_samples += collected.airtime_samples
    ledger.clipped += collected.clipped


def _with_bench(stack: contextlib.ExitStack, config: Config, listen: bool) -> Config:
    """Start an emulated bench if the configuration asks for one, and point it there."""
    if not (config.link == "pluto" and config.radio.emulate):
        return config
    if listen:
        raise InputError(
            "radio.emulate is true, but devices on other hosts could not reach that bench; start "
            "`airgrad emulate`, and give the server and the devices the URIs that it prints"
        )
    from testbed.emulator import start_bench

    return stack.enter_context(start_bench(config)).config
