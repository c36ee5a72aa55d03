"""The process that `start_bench` starts. Its first request builds the bench."""

from typing import Any

from testbed.config.schema import Config
from testbed.errors import AirgradError, InputError
from testbed.net import children
from testbed.pluto.emulator.bench import Bench

_running: list[Bench] = []


def answer(request: list[Any]) -> dict[str, Any]:
    """["start", configuration], or a method of a radio or of its server, its URI and arguments."""
    name, target, *arguments = request
    try:
        if name == "start":
            _running.append(Bench(Config.model_validate(target)).__enter__())
            return {"value": [server.uri for server in _running[0].servers]}
        server = _running[0].server(target)
        owner = server if name in ("unplug", "plug_in") else server.pluto
        return {"value": getattr(owner, name)(*arguments)}
    except AirgradError as error:
        return {"error": str(error), "bad_input": isinstance(error, InputError)}


if __name__ == "__main__":
    children.serve(answer)
