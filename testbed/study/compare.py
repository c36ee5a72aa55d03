"""A comparison: every scheme on one job, with the same data, channels and seeds.

It is a sweep over the scheme and the SNR, with a page and a plot of its own.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from testbed.config import Config, load_config
from testbed.config.conditions import unmet
from testbed.config.document import Document, Place
from testbed.config.loading import Source
from testbed.errors import InputError
from testbed.parts.kinds import ERROR_FREE
from testbed.report import style
from testbed.report.drawing import draw
from testbed.report.table import Table
from testbed.schemes import BUILT_IN, load_scheme
from testbed.study.cells import Cell, Json, names_of
from testbed.study.inputs import Inputs
from testbed.study.page import SNR, comparison_panels, sweep_page
from testbed.study.sweep_file import MAX_CELLS

PAGE, PLOT = "compare.html", "compare.png"
# Without a configuration: few enough antennas that the schemes differ, on the fastest link.
JOB: Json = {
    "link": "model",
    "devices": 20,
    "antennas": 4,
    "rounds": 30,
    "batch": 32,
    "learning": {"partition": "dirichlet"},
}

# How much is run, unless the user says otherwise. The job's own SNR is added to these.
_SEEDS, _SNR_DB = 5, (-20, -10, 0, 10, 20)
_QUICK_SEEDS, _QUICK_SNR_DB = 3, (-10, 0, 10)
_QUICK_ROUNDS, _QUICK_TEST_SAMPLES = 20, 1000

Layers = Sequence[str | Document]


@dataclass(frozen=True)
class Comparison:
    """The cells, what their page says of the schemes, and what the user is told at the start."""

    cells: list[Cell]
    notes: Json
    remarks: list[str]


def plan(
    source: Source,
    overrides: Layers,
    out: Path,
    *,
    schemes: Sequence[Any] | None = None,
    snr_db: Sequence[float] | None = None,
    seeds: int | Sequence[int] | None = None,
    quick: bool = False,
) -> Comparison:
    """Check the job, and list a cell for each scheme, SNR and seed.

    schemes: names or objects. By default every one that the set-up allows, and the job's own.
    """
    source = JOB if source is None else source
    remarks: list[str] = []
    if quick:
        overrides, remarks = _shortened(source, overrides)
    job = load_config(source, overrides)
    if unmet(job, "scheme"):
        raise InputError(
            f"receiver is perfect, so no scheme would send anything; remove it: {ERROR_FREE} "
            "gradients are part of every comparison"
        )
    own_db, levels = _levels(job, snr_db, quick)
    entries, refused = _entries(job, source, overrides, schemes)
    remarks += [f"Left out: {name}: {why}" for name, why in refused.items()]
    numbers = _seeds(job, (_QUICK_SEEDS if quick else _SEEDS) if seeds is None else seeds)
    if len(entries) * len(levels) * len(numbers) > MAX_CELLS:
        raise InputError(f"this comparison has over {MAX_CELLS:,} cells; give fewer seeds or SNRs")
    inputs, cells = Inputs(out), []
    keys = ("scheme", *([] if levels == [None] else [SNR]), "seed")
    for name, (layer, config) in entries.items():
        for level in levels:
            at = config  # error-free gradients are the same cell at every SNR
            if level != own_db and name != ERROR_FREE:
                at = _load(job, source, [*overrides, layer, _layer({SNR: level})])
            for seed in numbers:
                seeded, shown = at.model_copy(update={"seed": seed}), {"scheme": name, SNR: level}
                cells.append(Cell(seeded, keys, inputs.of(at), shown=shown))
    needs = {name: _needs(config) for name, (_, config) in entries.items()}
    shown_db = own_db if own_db in levels else levels[len(levels) // 2]
    return Comparison(cells, {"schemes": needs, "refused": refused, "snr_db": shown_db}, remarks)


def _plot(sweep: Table) -> bytes | None:
    """The main curves in one picture. None if no cell has finished."""
    panels = comparison_panels(sweep)
    return style.render(draw(panels, (4.2, 3.0), columns=2), "png") if panels else None


OUTPUTS = {PAGE: lambda sweep: sweep_page(sweep).encode(), PLOT: _plot}


def _shortened(source: Source, overrides: Layers) -> tuple[Layers, list[str]]:
    """A quick comparison's keys go under the user's overrides, but over the file."""
    job, keys = load_config(source, overrides), dict[str, Any]()
    if job.rounds > _QUICK_ROUNDS:
        keys["rounds"] = _QUICK_ROUNDS
    if job.dataset == "mnist" and job.data is None:
        keys["dataset"] = "auto"
    elif (job.data or job.dataset != "auto") and job.learning.test_samples is None:
        keys["learning.test_samples"] = _QUICK_TEST_SAMPLES
    if job.link == "zmq" and not (job.impairments.enabled or job.gnuradio.enabled):
        keys["link"] = "model"
    overrides = [_layer(keys), *overrides]
    short = load_config(source, overrides)
    changed = [f"{key}={value}" for key, value in keys.items() if short.value(key) == value]
    return overrides, [f"To be quick: {', '.join(changed)}."] * bool(changed)


def _levels(
    job: Config, asked: Sequence[float] | None, quick: bool
) -> tuple[float | None, list[Any]]:
    """The job's own SNR in dB, and all that are run. [None] where the SNR cannot be set."""
    if job.on_own_bench or job.gnuradio.transmit_port:
        if asked is not None:
            raise InputError("radios and flowgraphs have their own SNR; leave out the SNRs")
        return None, [None]
    own = job.channel.snr_db
    if own is None and job.free_running:
        own = job.impairments.snr_db
    elif own is None and job.channel.noise_power:
        own = round(-10 * math.log10(job.channel.noise_power), 2) + 0.0
    if asked is None:
        usual = _QUICK_SNR_DB if quick else _SNR_DB
        return own, sorted({*map(float, usual), *([] if own is None else [own])})
    if not asked or not all(isinstance(level, int | float) for level in asked):
        raise InputError(f"the SNRs are {asked!r}; list them in dB, such as [-10, 0, 10]")
    return own, sorted(set(map(float, asked)))


def _seeds(job: Config, seeds: int | Sequence[int]) -> Sequence[int]:
    """A count starts from the job's seed."""
    numbers = range(job.seed, job.seed + seeds) if isinstance(seeds, int) else seeds
    some = numbers[: MAX_CELLS + 1]
    if not some or not all(isinstance(seed, int) and 0 <= seed < 2**63 for seed in some):
        raise InputError(f"seeds is {seeds!r}; give a count from 1, or a list such as [0, 1, 2]")
    return list(dict.fromkeys(some))


def _entries(
    job: Config, source: Source, overrides: Layers, schemes: Sequence[Any] | None
) -> tuple[dict[str, tuple[Document, Config]], dict[str, str]]:
    """By name: the keys and the configuration of each scheme, and why each other is left out."""
    wanted = _field(job) if schemes is None else schemes
    if not wanted:
        raise InputError(f"no scheme is listed; name some of {', '.join(_field(job))}")
    entries, refused = {}, {}
    for each in wanted:
        layer = _layer(_keys_of(each))
        try:
            config = _load(job, source, [*overrides, layer])
            load_scheme(config)
        except InputError as error:
            if schemes is not None or each == job.scheme != "separate":
                raise
            refused[each] = str(error)
            continue
        entries[each.lower() if "receiver" in layer.data else config.scheme] = layer, config
    if job.options and not any(config.options for _, config in entries.values()):
        raise InputError(
            f"options are set for the scheme {job.scheme}, which is not among those compared; "
            "set scheme to the one that they are meant for"
        )
    return dict(zip(names_of(entries).values(), entries.values(), strict=True)), refused


def _field(job: Config) -> list[str]:
    names = [ERROR_FREE, "separate", *["separate+lowrank"] * (job.receiver != "lowrank")]
    return list(dict.fromkeys([*names, *BUILT_IN, job.scheme]))


def _keys_of(scheme: Any) -> Json:
    if not isinstance(scheme, str):
        return {"scheme": scheme}
    if scheme.lower() == ERROR_FREE:
        return {"scheme": "separate", "receiver": "perfect"}  # as the cells that are stored say it
    name, plus, receiver = scheme.partition("+")
    if plus and name.lower() == "separate":
        return {"scheme": "separate", "receiver": receiver}
    return {"scheme": scheme}


def _load(job: Config, source: Source, layers: Layers) -> Config:
    """`options` belong to the job's own scheme. The others run with their defaults."""
    config = load_config(source, layers)
    own = config.scheme_in_use == job.scheme
    return config if own else config.model_copy(update={"options": {}})


def _layer(keys: Mapping[str, Any]) -> Document:
    return Document(dict(keys), {(): Place("the comparison")})


def _needs(config: Config) -> str:
    scheme = load_scheme(config).target
    receiver = [f"the receiver {config.receiver}"] * ("receiver" in scheme.config_keys)
    return "; ".join(scheme.needs() + receiver) or "no pilots and no shared clock"
