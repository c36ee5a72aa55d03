"""Running cells on an existing Dask cluster, whose workers need share no folder with this one."""

import json
import logging
import sys
import uuid
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from testbed.errors import InputError, RunError
from testbed.study.cells import Cell, Json
from testbed.study.inputs import Input
from testbed.study.on_dask import run_cell

_CONNECT_S = 10


class ClusterPool:
    """Sends JSON and ZIP archives, and takes JSON back."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise InputError(
                '--scheduler needs Dask; install it with: pip install "dask[distributed]"'
            ) from error
        # It would log a traceback for a lost scheduler, which `_answer` puts into words.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        try:
            self._client: Any = Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"no Dask scheduler answers at {address} ({error}); give the address that "
                "`dask scheduler` prints, such as tcp://HOST:8786"
            ) from error
        self._address, self._sweep = address, uuid.uuid4().hex
        self._archives: dict[str, Any] = {}
        if not self._client.nthreads():
            print(f"Waiting for workers; start some with: dask worker {address}", file=sys.stderr)

    def __str__(self) -> str:
        return f"the Dask cluster at {self._address}"

    def make_room(self, cell_bytes: float) -> None:
        """How many cells a host runs at once is for the cluster's owner to say."""

    def run(self, cells: Sequence[Cell]) -> Iterator[tuple[Cell, Json]]:
        """Each cell with its answer, as they finish."""
        from distributed import as_completed

        futures = {self._submit(cell): cell for cell in cells}
        for future in as_completed(futures, loop=self._client.loop):
            yield futures.pop(future), self._answer(future)

    def close(self) -> None:
        """Leave the cluster running. This sweep's cells on it are stopped."""
        self._client.close()

    def _submit(self, cell: Cell) -> Any:
        sent = [each for each in cell.inputs if each.portable]
        inputs = [{"key": each.key, "digest": each.digest, "entry": each.entry} for each in sent]
        message = json.dumps({"sweep": self._sweep, "request": cell.request(), "inputs": inputs})
        key = f"{cell.measure}-{cell.name}{self._sweep}"
        return self._client.submit(run_cell, message, *map(self._archive, sent), key=key)

    def _archive(self, files: Input) -> Any:
        """A task, not scattered data: the scheduler then keeps it for workers that come later."""
        if files.digest not in self._archives:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                key = f"inputs-{files.digest}{self._sweep}"
                self._archives[files.digest] = self._client.submit(bytes, files.archive(), key=key)
        return self._archives[files.digest]

    def _answer(self, future: Any) -> Json:
        if future.cancelled():
            raise RunError(
                f"the scheduler at {self._address} went away or cancelled the sweep; give the "
                "same command again: the finished cells are kept"
            )
        try:
            return dict(json.loads(future.result()))
        except Exception as error:  # whatever the cluster raised: a lost worker, a missing module
            return {
                "error": f"Dask says {type(error).__name__}: {error}; check that the scheduler "
                "and the workers have this version of airgrad"
            }
