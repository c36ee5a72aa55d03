"""From finished cells to the numbers behind each figure: one sample a seed, then their means."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from receivers import complexity
from testbed.config import Config
from testbed.study.cells import Cell, Json
from testbed.study.statistics import Estimate, estimate, outcome
from testbed.study.store import Store

SET_UP = ("devices", "antennas", "batch", "noise_power")


@dataclass(frozen=True)
class Samples:
    """Rows with the `keys` of a point, a `seed`, and that seed's `figures`."""

    keys: tuple[str, ...]
    figures: tuple[str, ...]
    rows: list[Json]

    def where(self, **values: Any) -> "Samples":
        """The rows that have these values."""
        rows = [row for row in self.rows if all(row[key] == v for key, v in values.items())]
        return Samples(self.keys, self.figures, rows)

    def by(self, *keys: str) -> dict[tuple[Any, ...], "Samples"]:
        """The rows of each combination of these keys' values, in order of appearance."""
        groups = defaultdict(list)
        for row in self.rows:
            groups[tuple(row[key] for key in keys)].append(row)
        return {point: Samples(self.keys, self.figures, rows) for point, rows in groups.items()}

    def mean(self, figure: str) -> Estimate:
        """Over the rows, which should be the seeds of one point."""
        return estimate(row.get(figure) for row in self.rows)

    def lead(self, other: "Samples", figure: str) -> Estimate:
        """This minus the other, seed by seed: one seed gives both the same data and channels."""
        theirs = {row["seed"]: row[figure] for row in other.rows}
        return estimate(r[figure] - theirs[r["seed"]] for r in self.rows if r["seed"] in theirs)

    def table(self) -> tuple[list[str], list[Json]]:
        """The columns and rows of the CSV: each point's means, and their intervals' half-widths."""
        figures = [name for figure in self.figures for name in (figure, f"{figure}_ci95")]
        rows = []
        for point, seeds in self.by(*self.keys).items():
            row = dict(zip(self.keys, point, strict=True)) | {"seeds": len(seeds.rows)}
            for figure in self.figures:
                found = seeds.mean(figure)
                row |= {figure: _rounded(found.mean), f"{figure}_ci95": _rounded(found.margin)}
            rows.append(row)
        return [*self.keys, "seeds", *figures], rows


def numbers(cells: dict[str, list[Cell]], store: Store) -> dict[str, Samples]:
    """The samples behind each CSV file. Cells that failed are left out."""

    def gather(name: str, keys: Sequence[str], figures: Sequence[str], read: Any) -> Samples:
        rows = [
            _set_up(cell.config) | row
            for cell in cells[name]
            if (result := store.result(cell))
            for row in read(result, cell.config)
        ]
        return Samples((*SET_UP, *keys), tuple(figures), rows)

    learnt = ("accuracy", "nmse_db")
    costs = ("steps", "multiplications", "share_of_lmmse", "seconds")
    return {
        "sparsity": gather("sparsity", ["permuted", "magnitude"], ["cdf"], _cdf),
        "sparsity_active": gather("sparsity", ["permuted", "active"], ["share", "cdf"], _active),
        "complexity": gather("complexity", ["receiver"], costs, _costs),
        "learning": gather("learning", ["receiver", "round"], [*learnt, "support_mean"], _rounds),
        **{
            name: gather(name, ["receiver"], learnt, lambda result, _: [outcome(result)])
            for name in ("devices", "antennas", "error_floor")
        },
    }


def _set_up(config: Config) -> Json:
    own = {
        key: getattr(config, key) for key in ("devices", "antennas", "batch", "receiver", "seed")
    }
    return own | {"noise_power": config.channel.noise_power, "permuted": config.frame.permute}


def _cdf(result: Json, config: Config) -> Iterator[Json]:
    last = len(result["cdf"]) - 1
    return ({"magnitude": index / last, "cdf": cdf} for index, cdf in enumerate(result["cdf"]))


def _active(result: Json, config: Config) -> Iterator[Json]:
    shares = result["active"]
    for count, (share, cdf) in enumerate(zip(shares, accumulate(shares), strict=True)):
        yield {"active": count, "share": share, "cdf": cdf}


def _rounds(result: Json, config: Config) -> list[Json]:
    return list(result["rounds"])


def _costs(result: Json, config: Config) -> Iterator[Json]:
    """`cs` has a time but no count: the paper's formula is for Algorithm 1."""
    size = config.devices, config.antennas
    counts = {
        "cs_paper": complexity.cs_multiplications(*size, result["steps"]),
        "lmmse": complexity.lmmse_multiplications(*size),
        "mrc": complexity.mrc_multiplications(*size),
    }
    for name, seconds in result["seconds"].items():
        yield {
            "receiver": name,
            "steps": result["steps"] if name == "cs_paper" else None,
            "multiplications": counts.get(name),
            "share_of_lmmse": counts[name] / counts["lmmse"] if name in counts else None,
            "seconds": seconds,
        }


def _rounded(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.6g}")
