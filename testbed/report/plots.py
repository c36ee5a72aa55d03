"""How each plot of the report draws one run. Each returns whether the run had anything to show."""

from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from testbed.report import style
from testbed.report.markup import printable
from testbed.report.quantities import quantity_of
from testbed.report.series import Series, known_mean, mapping, number

Draw = Callable[[Axes, Series], bool]

_MARKED = 12  # shorter lines get markers: a run of one round would else be invisible
_MAX_BARS = 120
_MAX_DOTS = 20_000
_SPECTRUM_BINS = 256
_MAX_STAGES = 19
_FLOOR_DB = 70  # below the peak


def by_round(key: str, scale: float = 1) -> Draw:
    """A figure of each round."""
    return lambda axes, run: _line(axes, run, run.rounds, scale * run.figure(key), whole=True)


def by_total(cost: str, key: str, scale: float = 1) -> Draw:
    """A figure against what has been spent so far, such as airtime."""

    def draw(axes: Axes, run: Series) -> bool:
        spent = np.nancumsum(run.figure(cost))
        return bool(spent.any()) and _line(axes, run, spent, scale * run.figure(key))

    return draw


def by_device(key: str) -> Draw:
    """Each device's mean over the rounds, and its range."""

    def draw(axes: Axes, run: Series) -> bool:
        table = run.lists(key)
        known = np.flatnonzero(np.isfinite(table).any(axis=0))
        if not known.size:
            return False
        table, few = table[:, known], known.size <= 50
        low, high = np.nanmin(table, axis=0), np.nanmax(table, axis=0)
        axes.vlines(known, low, high, color=run.colour, alpha=0.25, lw=2 if few else 1)
        axes.plot(known, known_mean(table), "o", ms=4 if few else 2, **_look(run, ls=""))
        style.whole_numbers(axes)
        return True

    return draw


def metric(axes: Axes, run: Series) -> bool:
    """The user's own figure of merit, under its name."""
    axes.set_ylabel(style.literal(quantity_of("metric", run.run.config).label))
    return by_round("metric")(axes, run)


def heard(axes: Axes, run: Series) -> bool:
    """Devices in each round's mean."""
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _line(axes, run, run.rounds, run.heard(), whole=True, drawstyle="steps-mid")


def control_bytes(axes: Axes, run: Series) -> bool:
    """The `model` link has no control plane, and books zeros."""
    kilobytes = run.figure("control_bytes") / 1e3
    return bool(np.nansum(kilobytes)) and _line(axes, run, run.rounds, kilobytes, whole=True)


def airtime(axes: Axes, run: Series) -> bool:
    """Error-free gradients take none."""
    ms = 1e3 * run.figure("airtime_s")
    return bool(np.nansum(ms)) and _line(axes, run, run.rounds, ms, whole=True)


def supports(axes: Axes, run: Series) -> bool:
    """The histogram of support sizes over the whole run."""
    counts = np.nansum(run.lists("support_counts"), axis=0, dtype=float)
    if counts.sum() <= 0:
        return False
    edges, shares = np.arange(len(counts) + 1) - 0.5, 100 * counts / counts.sum()
    axes.stairs(shares, edges, fill=True, color=run.colour, alpha=0.12)
    axes.stairs(shares, edges, lw=1.4, **_look(run))
    style.whole_numbers(axes)
    return True


def spectrum(axes: Axes, run: Series) -> bool:
    """Received power relative to its mean. Neighbouring bins are averaged: one frame is noisy."""
    power = run.sample("spectrum", 1)
    if power is None or power.min() < 0 or power.max() <= 0:
        return False
    rate_hz = number(mapping(run.run.config.get("radio")).get("sample_rate_hz"))
    starts = np.arange(0, len(power), max(1, len(power) // _SPECTRUM_BINS))
    widths = np.diff(starts, append=len(power))
    megahertz = (starts + (widths - 1) / 2 - len(power) // 2) / len(power) * rate_hz / 1e6
    relative = np.add.reduceat(power, starts, dtype=float) / widths / power.mean(dtype=float)
    relative[relative == 0] = np.nan  # the `model` link leaves unused bins empty
    return _line(axes, run, megahertz, 10 * np.log10(relative), lw=0.8, ls="-")


def symbols(axes: Axes, run: Series) -> bool:
    """Recovered against sent. The symbols are heavy-tailed, so both axes are logarithmic past 1."""
    sent, recovered = run.sample("sent", 1), run.sample("recovered", 1)
    if sent is None or recovered is None or sent.shape != recovered.shape:
        return False
    reach = 1.3 * max(float(np.abs(sent).max()), float(np.abs(recovered).max()), 1)
    every = -(-len(sent) // _MAX_DOTS)
    axes.plot([-reach, reach], [-reach, reach], color=style.GREY, lw=0.7)
    dots: dict[str, Any] = {"s": 7, "lw": 0, "alpha": 0.45, "rasterized": True, "zorder": 3}
    axes.scatter(sent[::every], recovered[::every], color=run.colour, **dots)
    ticks = [sign * size for size in (0, 1, 3, 10, 30, 100, 1000) for sign in (-1, 1)][1:]
    axes.set(xscale="asinh", yscale="asinh")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    axes.minorticks_off()
    return True


def impulse_responses(axes: Axes, run: Series) -> bool:
    """A few devices at the first antenna, and the mean power of all links in the snapshot."""
    cir = run.sample("cir", 3)
    if cir is None or not cir.any():
        return False
    power = np.abs(cir).astype(float) ** 2
    power /= power.max()
    floor = 10 ** (-_FLOOR_DB / 10)
    for device, colour in zip(range(min(4, cir.shape[2])), style.COLOURS, strict=False):
        level = 10 * np.log10(np.maximum(power[:, 0, device], floor))
        axes.plot(level, "o-", color=colour, lw=0.7, ms=2.5, label=f"link {device + 1}")
    mean = 10 * np.log10(np.maximum(power.mean(axis=(1, 2)), floor))
    axes.plot(mean, color=style.BLACK, drawstyle="steps-mid", label="mean")
    style.whole_numbers(axes)
    return True


def clocks(axes: Axes, run: Series) -> bool:
    """Each device's measured clock offset."""
    table = run.lists("device_clock_ppm")
    known = np.flatnonzero(np.isfinite(table).any(axis=0))
    marker = "o" if len(table) <= _MARKED else ""
    for index, device in enumerate(known):
        label = f"device {device}" if len(known) <= len(style.COLOURS) else None
        colour = style.COLOURS[index % len(style.COLOURS)]
        axes.plot(run.rounds, table[:, device], color=colour, marker=marker, label=label)
    style.whole_numbers(axes)
    return bool(known.size)


def stages(axes: Axes, run: Series) -> bool:
    """Stacked times. A long run is averaged over groups of rounds."""
    spent = dict(list(run.groups("stage_seconds").items())[:_MAX_STAGES])
    if not spent:
        return False
    spent["other"] = np.fmax(run.figure("seconds") - sum(spent.values()), 0)
    step = -(-len(run.rounds) // _MAX_BARS)
    starts = np.arange(0, len(run.rounds), step)
    edges = np.append(starts, len(run.rounds))
    totals = np.zeros(len(starts))
    for index, (name, seconds) in enumerate(spent.items()):
        ms = 1e3 * np.add.reduceat(seconds, starts) / np.diff(edges)
        label = style.literal(f"{printable(name)[:20]} {1e3 * np.median(seconds):.3g}")
        colour = _stage_colour(name, index)
        axes.stairs(totals + ms, edges + 0.5, baseline=totals, fill=True, color=colour, label=label)
        totals = totals + ms
    # The first round may compile kernels, and would flatten all the others.
    if len(totals) > 3 and 0 < 2 * max(totals[1:]) < totals[0]:
        axes.set_ylim(0, 1.5 * max(totals[1:]))
        note = f"↑ {totals[0]:,.0f} ms"
        axes.annotate(note, (edges[1] + 0.5, 1.4 * max(totals[1:])), size=8)
    axes.set_xlim(0.5, edges[-1] + 0.5)
    style.whole_numbers(axes)
    return True


def airtime_shares(axes: Axes, run: Series) -> bool:
    """One bar: what the airtime of the whole run went to."""
    airtime_s = run.figure("airtime_s")
    if not np.nansum(airtime_s) > 0:
        return False
    pilots, overhead = (
        100 * np.nansum(airtime_s * run.figure(key)) / np.nansum(airtime_s)
        for key in ("pilot_share", "overhead_share")
    )
    parts = [
        ("gradients", 100 - overhead, style.BLUE),
        ("pilots", pilots, style.VERMILION),
        ("preambles, prefixes, ranging", overhead - pilots, style.GREY),
    ]
    row, left = len(axes.containers) // len(parts), 0.0
    for name, share, colour in parts:
        bar = axes.barh(-row, share, 0.45, left, color=colour, label=None if row else name)
        axes.bar_label(bar, [f"{share:.0f}%" * int(share > 6)], label_type="center", color="white")
        left += share
    axes.text(0, 0.27 - row, style.literal(run.label), size=8, va="bottom")
    axes.set(xlim=(0, 100), ylim=(min(-row - 0.5, -1.2), 0.8), yticks=[])
    return True


_STAGES = (
    *("gradients", "modulate", "transmit", "air", "transfer", "synchronise", "estimate", "decode"),
    *("unscramble", "aggregate", "update", "evaluate", "save", "record"),
)


def _stage_colour(name: str, index: int) -> Any:
    """A stage has one colour in every run."""
    if name == "other":
        return "#dddddd"
    order = (0, 2, 3, 4, 5, 8, 9, 6, 7, 10, 11, 18, 19, 12, 13, 16, 17, 1, 14)
    place = _STAGES.index(name) if name in _STAGES else len(_STAGES) + index % 5
    return matplotlib.colormaps["tab20"](order[place])


def _line(
    axes: Axes, run: Series, x: np.ndarray, y: np.ndarray, whole: bool = False, **look: Any
) -> bool:
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return False
    axes.plot(x, y, marker="o" if known.sum() <= _MARKED else "", **_look(run, **look))
    if whole:
        style.whole_numbers(axes)
    return True


def _look(run: Series, **look: Any) -> dict[str, Any]:
    return {"color": run.colour, "ls": run.dashes, "label": style.literal(run.label)} | look
