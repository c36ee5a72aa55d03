"""A worker process: requests come in and answers go out as lines of JSON, one cell at a time.

It keeps torch, the kernels and the data set loaded between cells. It ends when its standard input
does, as that does when the parent dies.
"""

import contextlib
import json
import os
import pkgutil
import queue
import signal
import threading
import time
import traceback
from typing import IO

from testbed.config import Config
from testbed.errors import AirgradError, InputError
from testbed.interrupts import raising_once
from testbed.runs.files import jsonable
from testbed.study.cells import Json, version

UNWIND_S = 10.0  # for a cell to stop its processes and silence its radios
MEASURES = {
    "check": "testbed.study.measures:check",
    "training": "testbed.study.measures:training",
    "magnitudes": "testbed.study.paper.probes:magnitudes",
    "complexity": "testbed.study.paper.probes:complexity",
}


def answer(request: Json) -> Json:
    """{"result": ...}, or {"error": a sentence, "bad_input": whether the user can mend it}."""
    try:
        if request["airgrad"] != version():
            raise InputError(
                f"a worker has airgrad {version()} and the sweep has {request['airgrad']}; "
                "install the same version on both"
            )
        measure = pkgutil.resolve_name(MEASURES[request["measure"]])
        return {"result": jsonable(measure(_on_one_core(request["config"])))}
    except AirgradError as error:
        return {"error": str(error), "bad_input": isinstance(error, InputError)}
    except (Exception, SystemExit) as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        return {"error": f"{type(error).__name__}: {error} ({last.filename}, line {last.lineno})"}


def _on_one_core(config: Json) -> Config:
    """The other cores have cells of their own. Neither key changes a result."""
    for key in ("threads", "nodes"):
        config["network"][key] = config["network"][key] or 1
    return Config.model_validate(config)


def _listen(stream: IO[bytes], requests: "queue.Queue[bytes]") -> None:
    for line in stream:
        if line.endswith(b"\n"):
            requests.put(line)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    time.sleep(UNWIND_S)
    os._exit(1)


def main() -> None:
    """Serve until standard input ends."""
    # Private copies, so that a user's `print` and a cell's own children cannot touch the pipes.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests: queue.Queue[bytes] = queue.Queue()
    with contextlib.suppress(KeyboardInterrupt, BrokenPipeError), raising_once():
        threading.Thread(target=_listen, args=(incoming, requests), daemon=True).start()
        while True:
            print(json.dumps(answer(json.loads(requests.get()))), file=outgoing, flush=True)


if __name__ == "__main__":
    main()
    os._exit(0)  # torch takes a second to unload, and nothing is left to save
