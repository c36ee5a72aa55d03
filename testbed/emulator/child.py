"""The process that `start_bench` starts: a configuration, then requests, as lines of JSON."""

import json
import os
import sys
from collections.abc import Callable
from typing import Any

from testbed.config.schema import Config
from testbed.emulator.bench import Bench
from testbed.errors import AirgradError, InputError


def main() -> None:
    """Serve until standard input ends, as it does when the parent dies."""
    replies, sys.stdout = sys.stdout, sys.stderr  # a user's channel module may print

    def reply(**message: Any) -> None:
        print(json.dumps(message), file=replies, flush=True)

    try:
        bench = Bench(Config.model_validate(json.loads(sys.stdin.readline()))).__enter__()
    except AirgradError as error:
        reply(error=str(error), bad_input=isinstance(error, InputError))
        return
    reply(value=[server.uri for server in bench.servers])
    actions: dict[str, Callable[..., Any]] = {
        action.__name__: action
        for action in (bench.state, bench.stall, bench.unplug, bench.plug_in)
    }
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        try:
            reply(value=actions[name](*arguments))
        except InputError as error:
            reply(error=str(error), bad_input=True)


if __name__ == "__main__":
    try:
        main()
    except (BrokenPipeError, json.JSONDecodeError):
        sys.exit("airgrad: the emulated bench lost the process that started it")
    os._exit(0)  # nothing is worth saving, and the connections' threads need not be waited for
