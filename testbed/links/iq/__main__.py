"""The entry of a station that the server has started. Its orders come on standard input."""

import contextlib
import importlib
import os
import sys
import traceback

from testbed.errors import AirgradError, InputError
from testbed.interrupts import raising_once
from testbed.links.iq.launch import Launch
from testbed.net.children import GRACE_S, follow_parent
from testbed.net.messages import Failure
from testbed.net.sockets import Spoke

_LAST_WORDS_S = 2.0


def main(launch: Launch) -> int:
    """Work until the server goes. An error is reported to it, to be shown there."""
    follow_parent(GRACE_S if launch.config.link == "pluto" else 1.0)
    server = Spoke(launch.access, launch.port, launch.name)
    try:
        importlib.import_module(f"testbed.links.iq.{launch.role}").run(launch, server)
    except Exception as error:
        text = str(error)
        if not isinstance(error, AirgradError):
            traceback.print_exc()
            text = f"{type(error).__name__}: {error}"
        failure = Failure(text=text[:2000], bad_input=isinstance(error, InputError))
        server.send(failure, _LAST_WORDS_S)
        server.close(int(1000 * _LAST_WORDS_S))
        return 1
    return 0


if __name__ == "__main__":
    status = 0
    with raising_once():
        with contextlib.suppress(KeyboardInterrupt):
            if orders := sys.stdin.readline():
                status = main(Launch.model_validate_json(orders))
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)  # all is closed by now, and unloading torch would take another second
