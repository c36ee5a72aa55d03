"""Running cells on an existing Dask cluster, whose workers need share no folder with this one."""

import contextlib
import json
import logging
import queue
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from testbed.errors import InputError, RunError
from testbed.parts.given import is_given
from testbed.study.cells import Cell, Json
from testbed.study.inputs import Input
from testbed.study.on_dask import release
from testbed.study.sweep_file import look_up

_CONNECT_S = 10
_SURVEY_S = 1.0  # between two looks at who is there
_PATIENCE_S = 10.0  # for a fit worker to join those that are not


class ClusterPool:
    """Sends JSON and ZIP archives, and takes JSON back.

    Dask places the cells. Once a worker with another airgrad is seen, they are handed in a few at
    a time, each bound to the workers that are fit at that moment.
    """

    def __init__(self, address: str, cells: Sequence[Cell], say: Callable[[str], None]) -> None:
        _refuse_objects(cells)
        self._client = _connect(address)
        self._address, self._sweep = address, uuid.uuid4().hex
        self._workers = _Workers(self._client, address, say)
        self._archives: dict[str, Any] = {}

    def __str__(self) -> str:
        return f"the Dask cluster at {self._address}"

    def make_room(self, cell_bytes: float) -> None:
        """How many cells a host runs at once is for the cluster's owner to say."""

    def run(self, cells: Sequence[Cell]) -> Iterator[tuple[Cell, Json]]:
        """Each cell with its answer, as they finish."""
        waiting, workers = deque(cells), self._workers
        running: dict[Any, tuple[Cell, set[str] | None]] = {}  # with the workers it is bound to
        done: queue.Queue[Any] = queue.Queue()
        while waiting or running:
            workers.survey()
            for future, (cell, bound) in list(running.items()):
                if bound and not bound & workers.fit.keys() and not future.done():
                    del running[future]
                    future.release()
                    waiting.appendleft(cell)
            while waiting and not (workers.mixed and len(running) >= sum(workers.fit.values())):
                bound = set(workers.fit) if workers.mixed else None
                future = self._submit(waiting[0], bound)
                running[future] = waiting.popleft(), bound
                future.add_done_callback(done.put)
            with contextlib.suppress(queue.Empty):
                future = done.get(timeout=_SURVEY_S)
                if future in running:
                    (cell, bound), answer = running.pop(future), self._answer(future)
                    if "error" in answer and bound is None and workers.survey(now=True).mixed:
                        waiting.append(cell)  # it may have met the wrong worker
                    else:
                        yield cell, answer

    def close(self) -> None:
        """Leave the cluster running. This sweep's cells on it are stopped."""
        self._client.close()

    def _submit(self, cell: Cell, workers: set[str] | None) -> Any:
        inputs = [
            {key: getattr(each, key) for key in ("key", "digest", "portable", "folder", "entry")}
            for each in cell.inputs
        ]
        message = {"sweep": self._sweep, "release": release(), "request": cell.request()}
        return self._client.submit(
            _task(),
            json.dumps(message | {"inputs": inputs}),
            *(self._archive(each) for each in cell.inputs if each.portable),
            key=f"{cell.measure}-{cell.name}{uuid.uuid4().hex}",
            workers=workers and list(workers),
        )

    def _archive(self, files: Input) -> Any:
        """A task, not scattered data: the scheduler then keeps it for workers that come later."""
        if files.digest not in self._archives:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                key = f"inputs-{files.digest}{self._sweep}"
                self._archives[files.digest] = self._client.submit(bytes, files.archive(), key=key)
        return self._archives[files.digest]

    def _answer(self, future: Any) -> Json:
        from distributed import KilledWorker

        if future.cancelled():
            raise _gone(self._address)
        try:
            return dict(json.loads(future.result()))
        except KilledWorker as error:
            return {
                "error": f"{error.allowed_failures + 1} Dask worker(s) died while they held this "
                f"cell, last {error.last_worker.address}; its log says why, such as a lack of "
                "memory or the end of a batch job"
            }
        except Exception as error:  # whatever else the cluster raised
            return {"error": f"Dask says {type(error).__name__}: {error}"}


class _Workers:
    """Who is on the cluster, and which of them have this airgrad. The user is told of changes."""

    def __init__(self, client: Any, address: str, say: Callable[[str], None]) -> None:
        self.fit: dict[str, int] = {}  # each one's threads
        self._client, self._address, self._say = client, address, say
        self._problems: dict[str, str | None] = {}  # of every worker that was ever seen
        self._surveyed_at: float | None = None
        self._unfit_since: float | None = None

    @property
    def mixed(self) -> bool:
        """Whether a worker has been seen that must get no cell."""
        return any(self._problems.values())

    def survey(self, now: bool = False) -> "_Workers":
        """Look again, unless that was just done."""
        first = self._surveyed_at is None
        if not (now or first or time.monotonic() - (self._surveyed_at or 0) >= _SURVEY_S):
            return self
        had = bool(self.fit)
        try:
            if self._client.status != "running":
                raise _gone(self._address)
            threads = self._client.nthreads()
            self._question([worker for worker in threads if worker not in self._problems])
        except OSError as error:
            raise _gone(self._address) from error
        self._surveyed_at = time.monotonic()
        self.fit = {w: count for w, count in threads.items() if not self._problems.get(w, "?")}
        if not self.fit and (first or had):
            state = "The cluster has lost its last worker. Waiting" if had else "Waiting"
            self._say(f"{state} for workers; start some with: dask worker {self._address}")
        elif self.fit and not (first or had):
            self._say(f"{len(self.fit)} worker(s) joined.")
        self._give_up_without_a_fit_one()
        return self

    def _question(self, workers: list[str]) -> None:
        answers = self._client.run(release, workers=workers, on_error="return") if workers else {}
        for worker, answer in answers.items():
            if isinstance(answer, OSError):  # it is leaving, or cannot be reached yet
                continue
            if answer == release():
                self._problems[worker] = None
                continue
            found = answer if isinstance(answer, str) else f"none, or an earlier one ({answer})"
            problem = f"the worker {worker} has another airgrad: {found}, and here is {release()}"
            self._problems[worker] = problem
            self._say(f"Warning: {problem}. It gets no cells.")

    def _give_up_without_a_fit_one(self) -> None:
        if not self._problems or not all(self._problems.values()):
            return
        self._unfit_since = self._unfit_since or time.monotonic()
        if time.monotonic() - self._unfit_since > _PATIENCE_S:
            raise InputError(
                f"no worker can run the cells: {next(iter(self._problems.values()))}; "
                "install the same version everywhere"
            )


def _task() -> Callable[..., str]:
    """A local function travels by value. A Dask worker dies of one that it cannot import."""

    def cell(*arguments: Any) -> str:
        from testbed.study.on_dask import run_cell

        return run_cell(*arguments)

    return cell


def _refuse_objects(cells: Sequence[Cell]) -> None:
    for cell in cells:
        for each in (each for each in cell.inputs if not each.files):
            if is_given(reference := look_up(cell.request()["config"], each.key)):
                raise InputError(
                    f"{each.key} is the Python object {reference.partition(':')[2]}, and objects "
                    "are never sent over a network; define it in a module and give module:name, "
                    "or leave out the scheduler"
                )


def _connect(address: str) -> Any:
    try:
        from distributed import Client, Security
    except ImportError as error:
        raise InputError(
            '--scheduler needs Dask; install it with: pip install "dask[distributed]"'
        ) from error
    # It would log a traceback for a lost scheduler, which `_gone` puts into words.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    remedy = (
        "set distributed.comm.tls.ca-file, .client.cert and .client.key in Dask's configuration"
    )
    try:
        encrypted = Security().get_connection_args("client")["ssl_context"] is not None
    except (OSError, ValueError) as error:
        raise InputError(f"Dask's certificates cannot be read ({error}); {remedy}") from error
    if address.lower().startswith(("tls://", "wss://")) and not encrypted:
        raise InputError(f"{address} needs certificates, and Dask has none; {remedy}")
    try:
        return Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); give the address that "
            "`dask scheduler` prints, such as tcp://HOST:8786"
            + ", and certificates of the authority that it trusts"
            * encrypted
        ) from error


def _gone(address: str) -> RunError:
    return RunError(
        f"the scheduler at {address} went away or cancelled the sweep; give the same command "
        "again: the finished cells are kept"
    )
