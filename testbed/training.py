"""The training loop: exchange gradients over the link, step, evaluate, save."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.config import Config
from testbed.errors import InputError, RunError, collected_warnings
from testbed.links.iq.serving import noting
from testbed.links.ledger import Ledger
from testbed.links.result import Aggregate
from testbed.progress import Progress
from testbed.round import Rounds
from testbed.runs import contents
from testbed.runs.checkpoint import Checkpoint
from testbed.runs.files import jsonable
from testbed.runs.folder import RunFolder
from testbed.runs.reading import read_lines
from testbed.runs.recording import Recorder
from testbed.setup.failures import explained
from testbed.setup.memory import GB, check_memory, check_task
from testbed.setup.task import load_task

if TYPE_CHECKING:
    from fl.server import Server

Line = dict[str, Any]


def run(
    config: Config,
    out: Path | None,
    *,
    resume: bool = False,
    record: bool = False,
    progress: bool = False,
    listen: bool = False,
) -> list[Line]:
    """Train, and return a line for each round as in rounds.jsonl. `out=None` writes nothing.

    resume: go on from the checkpoint in `out`, or start if there is no run there yet.
    record: keep every frame's received samples in `out`, for replay.
    listen: wait for devices on other hosts instead of starting them here.
    """
    lines: list[Line] = []
    options = {"resume": resume, "record": record, "progress": progress, "listen": listen}
    train(config, out, on_round=lines.append if out is None else None, **options)
    return lines if out is None else list(read_lines(Path(out) / contents.ROUNDS))


def train(
    config: Config,
    out: Path | None,
    *,
    on_round: Callable[[Line], None] | None = None,
    resume: bool = False,
    record: bool = False,
    progress: bool = False,
    listen: bool = False,
) -> None:
    """`run` without keeping the lines, so that memory does not grow with the rounds."""
    if out is None and (resume or record):
        raise InputError("resuming and recording need a run folder; give one as `out`")
    check_memory(config, weights=1)  # the model is not known yet, and takes seconds to load
    with contextlib.ExitStack() as stack, explained():
        folder = None
        if out is not None:
            folder = stack.enter_context(RunFolder(Path(out), config, resume=resume, record=record))
        shown = stack.enter_context(contextlib.closing(Progress(progress, config.rounds)))
        done = folder.checkpoint.round if folder else 0
        if done == config.rounds:
            shown.say(f"All {done} rounds are done. For more, add --set rounds=NUMBER.")
            return
        warned = stack.enter_context(collected_warnings())
        server, link = _start(stack, config, folder, shown, warned, listen)
        shown.start(done)
        for number in range(done + 1, config.rounds + 1):
            line = _round(number, server, link, folder, shown)
            for warning in shown.warn(warned()):
                if folder:
                    folder.log(warning)
            shown.advance(line)
            if on_round:
                on_round(line)
        if folder:
            folder.flush()


def _start(
    stack: contextlib.ExitStack,
    config: Config,
    folder: RunFolder | None,
    shown: Progress,
    warned: Callable[[], list[str]],
    listen: bool,
) -> tuple["Server", Rounds]:
    """Bring up the link, the data and the model. The run's folder is created only if all work."""
    # Before anything is sent: one of them may be that the carrier lies outside the ISM bands.
    told = shown.warn(config.warnings("server" if listen else "run"))
    # First, so that the children import torch while this process does.
    with noting() as new_notes:
        link = stack.enter_context(Rounds(config, listen, record=bool(folder and folder.record)))
    task = load_task(config)
    stack.enter_context(_one_torch_thread())
    needed = check_task(task)
    told += shown.warn(warned())
    facts = [
        *(new_notes() if config.link == "model" else []),  # a child reports its own
        f"Data: {task.description}",
        *(f"Note: {note}." for note in task.notes()),
        f"Model: {config.model}, {task.size:,} weights. Memory needed: about {needed / GB:.1f} GB.",
    ]
    shown.say("\n".join(facts))
    told += facts
    if listen:
        shown.say(f"Listening on {config.network.host}:{config.network.port} for the devices.")
    server = task.server()
    recorder = Recorder(folder, task.size, task.layers) if folder and folder.record else None
    link.attach(task, recorder.write if recorder else None)
    if folder is None:
        return server, link
    if folder.checkpoint.round:
        _restore(server, link, folder)
        told.append(f"Resuming after round {folder.checkpoint.round}.")
        shown.say(told[-1])
    folder.begin(task.description, task.size, link.provenance())
    for message in [*told, link.provenance()["summary"]]:
        folder.log(message)
    return server, link


@contextlib.contextmanager
def _one_torch_thread() -> Iterator[None]:
    """Sums split among threads are rounded differently for each number of them."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _restore(server: "Server", link: Rounds, folder: RunFolder) -> None:
    checkpoint = folder.checkpoint
    try:
        server.restore(checkpoint.server)
        link.restore(checkpoint.link)
    except ValueError as error:
        raise InputError(f"{folder.path / contents.CHECKPOINT} does not fit: {error}") from error
    # The configuration cannot tell if the files or the user's code behind its names have changed.
    lines = read_lines(folder.path / contents.ROUNDS)
    then = next(line.get("loss") for line in lines if line["round"] == checkpoint.round)
    now = server.evaluate().loss
    if isinstance(then, float) and not math.isclose(then, now, rel_tol=1e-3):
        raise InputError(
            f"the model of round {checkpoint.round} had a test loss of {then:.4g} and now has "
            f"{now:.4g}, so the data or the model's code has changed; put them back to resume"
        )


def _round(
    number: int, server: "Server", link: Rounds, folder: RunFolder | None, shown: Progress
) -> Line:
    started = time.perf_counter()
    aggregate = link.exchange(number, server.parameters())
    timer = Ledger()
    timer.book(aggregate.costs.stage_seconds)
    for event in aggregate.events:
        shown.say(f"Round {number}: {event}")
        if folder:
            folder.log(f"Round {number}: {event}")
    with timer.stage("update"):
        _step(number, server, aggregate)
    with timer.stage("evaluate"):
        accuracy, loss, metric = server.evaluate()
    with timer.stage("save"):
        if folder:
            checkpoint = Checkpoint(number, server.state(), link.state())
            folder.flush()
    line: Line = {"round": number, "accuracy": accuracy, "loss": loss}
    if metric is not None:
        line["metric"] = metric
    line["train_loss"] = aggregate.reports.get("loss")
    line["seconds"] = round(time.perf_counter() - started, 6)
    line = jsonable(line | vars(aggregate.figures))
    if folder:
        costs = dataclasses.replace(aggregate.costs, stage_seconds=dict(timer.seconds))
        folder.save(line, jsonable({"round": number} | vars(costs)), aggregate.snapshot, checkpoint)
    return line


def _step(number: int, server: "Server", aggregate: Aggregate) -> None:
    # Even on a mean of zero Adam's momentum would move the weights.
    if not aggregate.figures.heard:
        return
    try:
        server.step(aggregate.mean, aggregate.reports.get("buffers"))
    except ValueError as error:
        raise RunError(f"round {number}: {error}") from error
