"""The process that `start_bench` starts. Its first request builds the bench."""

from typing import Any

from testbed.config.schema import Config
from testbed.errors import AirgradError, InputError
from testbed.net import children
from testbed.pluto.emulator.bench import Bench

_running: list[Bench] = []


def answer(request: list[Any]) -> dict[str, Any]:
    """["start", configuration], or the name of a method of the bench and its arguments."""
    name, *arguments = request
    try:
        if name != "start":
            return {"value": getattr(_running[0], name)(*arguments)}
        _running.append(Bench(Config.model_validate(*arguments)).__enter__())
        return {"value": [server.uri for server in _running[0].servers]}
    except AirgradError as error:
        return {"error": str(error), "bad_input": isinstance(error, InputError)}


if __name__ == "__main__":
    children.serve(answer)
