"""The figures. Every line is a mean over the seeds, inside its 95% confidence band."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator

from testbed.report import style
from testbed.study.paper.experiments import ANTENNAS_FOR_TARGET, TARGET
from testbed.study.paper.numbers import Samples

Numbers = dict[str, Samples]

# Markers and dashes differ too, so that the figures can be printed in grey.
LOOKS: dict[str, dict[str, Any]] = {
    "cs_paper": {
        "label": "CS as printed (cs_paper)",
        "color": style.SKY,
        "marker": "s",
        "ls": "--",
    },
    "cs": {"label": "CS corrected (cs)", "color": style.BLUE, "marker": "o", "markersize": 3},
    "lmmse": {"label": "LMMSE", "color": style.VERMILION, "marker": "^", "ls": "-."},
    "mrc": {"label": "MRC", "color": style.ORANGE, "marker": "v", "ls": (0, (4, 1, 1, 1, 1, 1))},
    "lowrank": {"label": "Low-rank (lowrank)", "color": style.GREEN, "marker": "D"},
    "perfect": {"label": "Error-free", "color": style.BLACK, "ls": ":"},
}
_ASIDE: dict[str, Any] = {"size": 7, "color": "#555555", "ha": "right", "va": "top"}
_WIDTH = 7.16  # inches: two columns of an IEEE journal


def sparsity(numbers: Numbers, note: str) -> Figure:
    """Experiment 1: what the permutation does to the symbols on one resource."""
    figure = Figure((_WIDTH, 3.2))
    left, right = figure.subplots(1, 2)
    for permuted, look in [
        (True, {"label": "With permutation", "color": style.BLUE}),
        (False, {"label": "Without permutation", "color": style.VERMILION, "ls": "--"}),
    ]:
        _band(left, numbers["sparsity"].where(permuted=permuted), "magnitude", "cdf", 1, look)
        active = numbers["sparsity_active"].where(permuted=permuted)
        _band(right, active, "active", "cdf", 1, look)
    left.set(xlabel="Magnitude over the resource's largest", ylabel="CDF", xlim=(0, 1))
    right.set(xlabel="Non-zero devices on a resource", ylabel="CDF", xmargin=0)
    return _finish(figure, f"{_fixed(numbers['sparsity'])} {note}")


def complexity(numbers: Numbers, note: str) -> Figure:
    """Experiment 2: the paper's counts at the measured number of steps, and measured time."""
    sizes = numbers["complexity"].by("antennas")
    figure = Figure((_WIDTH, 5.2))
    grid = figure.subplots(2, max(1, len(sizes)), sharex=True, sharey="row", squeeze=False)
    for (counts, times), ((antennas,), samples) in zip(grid.T, sizes.items(), strict=False):
        _receivers(counts, samples, "devices", "multiplications")
        _receivers(times, samples, "devices", "seconds", 1e3)
        for (devices,), seeds in samples.where(receiver="cs_paper").by("devices").items():
            at = devices, seeds.mean("multiplications").mean or 0
            text = f"$I$ = {seeds.mean('steps').mean:.1f}"
            counts.annotate(text, at, (0, -12), textcoords="offset points", ha="center", size=7)
        counts.set(title=f"M = {antennas}", yscale="log", xmargin=0.14)
        times.set(xlabel="Devices, K", yscale="log", xmargin=0.14)
        times.set_xticks([devices for (devices,) in samples.by("devices")])
    grid[0, 0].set_ylabel("Real multiplications a resource\n(the paper's formulas)")
    grid[1, 0].set_ylabel("Measured time a frame (ms)\n(processor time, one thread)")
    grid[1, 0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    grid[1, 0].yaxis.set_major_formatter("{x:g}")
    grid[1, 0].yaxis.set_minor_formatter(NullFormatter())
    return _finish(figure, f"Batch 1. $I$ is the measured mean number of steps. {note}")


def learning(numbers: Numbers, note: str) -> Figure:
    """Experiment 3: accuracy and NMSE against rounds."""
    set_ups = numbers["learning"].by("devices", "antennas", "batch")
    figure = Figure((_WIDTH, 5.2))
    grid = figure.subplots(2, max(1, len(set_ups)), sharex=True, sharey="row", squeeze=False)
    for (top, bottom), ((k, m, batch), samples) in zip(grid.T, set_ups.items(), strict=False):
        _receivers(top, samples, "round", "accuracy", 100, marker="", lw=1)
        _receivers(bottom, samples, "round", "nmse_db", marker="", lw=1)
        top.set_title(f"K = {k}, M = {m}\n{batch_text(batch)}")
        bottom.set_xlabel("Round")
        bottom.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    best = max(axes.dataLim.y1 for axes in grid[0])
    if best > 80:  # the first rounds would take most of the height
        grid[0, 0].set_ylim(60, best + 1)
    grid[0, 0].set_ylabel("Test accuracy (%)")
    grid[1, 0].set_ylabel("NMSE (dB)")
    return _finish(figure, note)


def devices(numbers: Numbers, note: str) -> Figure:
    """Experiment 4: against the number of devices."""
    figure, *both = _outcomes(numbers["devices"], "devices", "Devices, K")
    for axes in both:
        axes.set_xticks([count for (count,) in numbers["devices"].by("devices")])
    return _finish(figure, f"{_fixed(numbers['devices'])} {note}")


def antennas(numbers: Numbers, note: str) -> Figure:
    """Experiment 5: against the number of antennas, with the paper's three points."""
    samples = numbers["antennas"]
    links = Samples(samples.keys, (), [row for row in samples.rows if row["receiver"] != "perfect"])
    figure, left, right = _outcomes(links, "antennas", "Antennas, M")
    if (perfect := samples.where(receiver="perfect").mean("accuracy")).mean is not None:
        middle, margin = 100 * perfect.mean, 100 * (perfect.margin or 0)
        left.axhline(middle, **LOOKS["perfect"])
        left.axhspan(middle - margin, middle + margin, color=style.BLACK, alpha=0.07, lw=0)
    star: dict[str, Any] = {"ls": "", "marker": "*", "ms": 10, "mec": "black", "mew": 0.7}
    for name, count in ANTENNAS_FOR_TARGET.items():
        left.plot(count, 100 * TARGET, color=LOOKS[name]["color"], zorder=1.9, **star)
    left.plot([], [], color="white", label=f"The paper's {TARGET:.0%} (round 30)", **star)
    if any(row["accuracy"] > TARGET for row in samples.rows):  # a short run stays far below
        _stretch(left, knee=82, step=2)
    for axes in (left, right):
        counts = sorted(count for (count,) in links.by("antennas"))
        axes.set_xscale("log")
        axes.set_xticks(counts, map(str, counts))
        axes.xaxis.set_minor_locator(NullLocator())
    return _finish(figure, f"{_fixed(samples)} {note}")


def error_floor(numbers: Numbers, note: str) -> Figure:
    """What separates `cs_paper` from `cs`: at lab sizes its error does not fall with the noise."""
    samples = numbers["error_floor"]
    rows = [row | {"snr": -10 * np.log10(row["noise_power"])} for row in samples.rows]
    figure, *_ = _outcomes(Samples((), (), rows), "snr", "SNR of one device at one antenna (dB)")
    return _finish(figure, f"{_fixed(samples)} {note}")


FIGURES: dict[str, Callable[[Numbers, str], Figure]] = {
    draw.__name__: draw for draw in (sparsity, complexity, learning, devices, antennas, error_floor)
}


def batch_text(batch: int | tuple[int, int]) -> str:
    """Such as "batch 1" or "batches of 1 to 30"."""
    return f"batch {batch}" if isinstance(batch, int) else f"batches of {batch[0]} to {batch[1]}"


def _outcomes(samples: Samples, x: str, label: str) -> tuple[Figure, Axes, Axes]:
    figure = Figure((_WIDTH, 3.8))
    left, right = figure.subplots(1, 2)
    _receivers(left, samples, x, "accuracy", 100)
    _receivers(right, samples, x, "nmse_db")
    left.set(xlabel=label, ylabel="Test accuracy after the last round (%)")
    right.set(xlabel=label, ylabel="NMSE, mean over the rounds (dB)")
    return figure, left, right


def _receivers(axes: Axes, samples: Samples, x: str, y: str, scale: float = 1, **over: Any) -> None:
    for name, look in LOOKS.items():
        _band(axes, samples.where(receiver=name), x, y, scale, look | over)


def _band(axes: Axes, samples: Samples, x: str, y: str, scale: float, look: dict[str, Any]) -> None:
    found = sorted((at, seeds.mean(y)) for (at,), seeds in samples.by(x).items())
    points = [(at, each.mean, each.margin or 0) for at, each in found if each.mean is not None]
    if points:
        at, mean, margin = np.array(points).T * np.array([[1], [scale], [scale]])
        # With few seeds a band can reach values that a share cannot have.
        limits = (0, scale) if y in ("accuracy", "cdf") else (-np.inf, np.inf)
        low, high = np.clip([mean - margin, mean + margin], *limits)
        axes.fill_between(at, low, high, color=look["color"], alpha=0.12, lw=0)
        axes.plot(at, mean, **look)


def _stretch(axes: Axes, knee: int, step: int) -> None:
    """Give three quarters of the height to accuracies above `knee`: they differ by a point or two.

    The rest is squeezed and not cut off, and a rule across the plot marks the change of scale.
    """
    low, high = 10 * (axes.dataLim.y0 // 10), axes.dataLim.y1 + step / 4
    if not low < knee - 2 * step < knee + 2 * step < high:
        return
    values, heights = (low - 100, low, knee, high, high + 100), (-1, 0, 0.25, 1, 2)
    forward, back = (
        partial(np.interp, xp=a, fp=b) for a, b in [(values, heights), (heights, values)]
    )
    axes.set_yscale("function", functions=(forward, back))
    gap = 10 if knee - low < 45 else 20
    axes.set_yticks([*range(gap, knee - 9, gap), *range(knee, 101, step)])
    axes.set_ylim(low, high)
    axes.axhline(knee, color=style.GREY, lw=0.6, zorder=1)
    axes.annotate(
        "the scale changes here",
        (1, knee),
        (0, -3),
        xycoords=axes.get_yaxis_transform(),
        textcoords="offset points",
        **_ASIDE,
    )


def _fixed(samples: Samples) -> str:
    """What all rows share, such as "K = 200, batch 1."."""
    names = {"devices": "K = {}", "antennas": "M = {}", "batch": "batch {}"}
    shared = [(text, list(samples.by(key))) for key, text in names.items()]
    return ", ".join(text.format(*found[0]) for text, found in shared if len(found) == 1) + "."


def _finish(figure: Figure, note: str) -> Figure:
    lines: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        lines |= dict(zip(labels, handles, strict=True))
    columns = len(lines) if len(lines) <= 5 else 4
    figure.legend(
        list(lines.values()), list(lines), loc="outside upper center", ncols=max(1, columns)
    )
    figure.supxlabel(note, size=7, color="#555555")
    return figure
