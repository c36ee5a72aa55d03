"""The bench as a child process: the parent's requests, and the child's answers."""

import contextlib
import threading
from collections.abc import Iterator
from functools import partial
from typing import Any

from testbed.config.schema import Config
from testbed.errors import AirgradError, InputError, RunError
from testbed.net import children
from testbed.parts.given import is_given
from testbed.pluto.emulator.wiring import pointed_at, wiring_of


class BenchProcess:
    """A running bench. `config` is the experiment's, with these radios in it.

    The methods inject faults and inspect the radios. They are for tests: an experiment reaches the
    bench through libiio alone.
    """

    def __init__(self, child: children.Child, config: Config) -> None:
        self._child = child
        self._one_at_a_time = threading.Lock()
        start = ["start", config.model_dump(mode="json")]
        self.config = pointed_at(config, self._ask(start, is_given(config.channel.model)))
        self.transmitters = self.config.radio.transmitters
        self.receivers = self.config.radio.receivers
        self.pid = child.pid

    def underflow(
        self, uri: str, gap_s: float = 0.0037, *, flagged: bool = True, in_burst: bool = False
    ) -> None:
        """Starve a transmitter for `gap_s`: now, or when it is next handed a burst.

        Unless `flagged`, the radio's status register does not tell of it.
        """
        self._ask(["stall", uri, True, gap_s, flagged, in_burst])

    def overflow(self, uri: str, gap_s: float = 0.0037, *, flagged: bool = True) -> None:
        """Make a receiver drop `gap_s` of samples."""
        self._ask(["stall", uri, False, gap_s, flagged, False])

    def set_faults(self, uri: str, *names: str) -> None:
        """Give a radio these of `impairments.faults` from now on, and no others."""
        self._ask(["set_faults", uri, names])

    def unplug(self, uri: str, *, hang_up: bool = True) -> None:
        """Pull a radio's cable: it forgets its settings, and its connections break or time out."""
        self._ask(["unplug", uri, hang_up])

    def plug_in(self, uri: str) -> None:
        """Put the cable back."""
        self._ask(["plug_in", uri])

    def state(self, uri: str) -> dict[str, Any]:
        """`time_s` on the bench, and the radio's `sending`, `receiving`, `tx_gain_db`, `losses`."""
        return dict(self._ask(["state", uri]))

    def _ask(self, request: Any, objects: bool = False) -> Any:
        with self._one_at_a_time:
            reply = self._child.ask(request, objects=objects)
        if reply is None:
            raise RunError(
                f"the emulated bench {self._child.ending()}; its own message, if any, stands above"
            )
        if "error" in reply:
            raise (InputError if reply["bad_input"] else RunError)(reply["error"])
        return reply["value"]


@contextlib.contextmanager
def start_bench(config: Config) -> Iterator[BenchProcess]:
    """Serve the radios of `config` on free loopback ports, in a process that dies with this one."""
    wiring_of(config)  # refuses an impossible bench before anything is started
    child = children.Child(__name__)
    try:
        yield BenchProcess(child, config)
    finally:
        children.stop([child])


def _answer(stack: contextlib.ExitStack, servers: dict[str, Any], request: Any) -> dict[str, Any]:
    """["start", configuration], or a method of a radio or of its server, its URI and arguments."""
    from testbed.pluto.emulator.bench import serve_bench  # the parent does not need it

    name, target, *arguments = request
    try:
        if name == "start":
            servers |= stack.enter_context(serve_bench(Config.model_validate(target)))
            return {"value": list(servers)}
        if target not in servers:
            raise InputError(f"{target} is not on this bench; use one of {', '.join(servers)}")
        owner = servers[target] if name in ("unplug", "plug_in") else servers[target].pluto
        return {"value": getattr(owner, name)(*arguments)}
    except AirgradError as error:
        return {"error": str(error), "bad_input": isinstance(error, InputError)}


if __name__ == "__main__":
    children.serve(partial(_answer, contextlib.ExitStack(), {}))  # the bench ends with the process
