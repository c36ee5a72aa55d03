"""Drawing curves: means in their 95% bands, with a cross wherever a seed is missing."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.report import style
from testbed.report.metrics import PROGRESS, Quantity
from testbed.report.style import Look, literal
from testbed.report.table import Curve

MISSING = "seeds are missing"

_KEYS = {"channel.snr_db": "SNR (dB)", "antennas": "Antennas, M", "devices": "Devices, K"}
_LETTERS_AN_INCH = 17  # in a legend of 7 points
_CLEAR_BANDS = 5  # more than these are drawn paler, or together they would hide the lines
_BAND_ALPHA = 0.13


@dataclass(frozen=True)
class Panel:
    """One pair of axes: the metric `y` against a key of the results, or against one of PROGRESS."""

    x: str
    y: Quantity
    curves: Mapping[str, Curve]  # by label
    title: str = ""
    against: str | None = None  # the label of the curve that was subtracted, seed by seed
    bands: bool = True


def draw(
    panels: Sequence[Panel],
    inches: tuple[float, float] = style.PAGE_INCHES,
    columns: int = 1,
    points: float = 9,
    looks: Mapping[str, Look] | None = None,
    legend: bool = True,
) -> style.StyledFigure:
    """A grid of panels of `inches` each, under one legend, with letters of `points`."""
    looks = looks or looks_for(panels)
    rows, kinds = -(-len(panels) // columns), [(panel.x, panel.y) for panel in panels]
    with style.styled({"font.size": points, "axes.titlesize": points}):
        figure = style.StyledFigure((columns * inches[0], rows * inches[1]))
        for index, panel in enumerate(panels):
            first = kinds.index(kinds[index])  # panels of one kind share their y axis
            shared = figure.axes[first] if first < index else None
            axes = figure.add_subplot(rows, columns, index + 1, sharey=shared)
            _draw_panel(axes, panel, looks)
            if index % columns and kinds[index - 1] == kinds[index]:
                axes.set_ylabel("")
                axes.tick_params(which="both", labelleft=False)
            if index + columns < len(panels) and panels[index + columns].x == panel.x:
                axes.set_xlabel("")
        if legend:
            add_legend(figure, points - 1)
    return figure


def looks_for(panels: Sequence[Panel]) -> dict[str, Look]:
    """One look for each curve of these panels, and for the curve that they subtract."""
    return style.looks(label for own in panels for label in (own.against or "", *own.curves))


def draw_curve(
    axes: Axes, curve: Curve, metric: Quantity, look: Look, band_alpha: float = _BAND_ALPHA
) -> None:
    """A line in its confidence band. A single point, or a look without a line, gets error bars."""
    x, mean, margin = np.array([(at, *y[:2]) for at, y in curve], float).T
    x, mean, margin = np.array([x, metric.scale * mean, metric.scale * margin])[:, np.argsort(x)]
    edges = np.array([mean - margin, mean + margin])
    if metric.fraction:  # the interval of a few seeds reaches past what is possible
        edges = edges.clip(0, metric.scale)
    if len(x) == 1 or not look["ls"]:
        dots: Look = look | {"ls": "", "marker": look["marker"] or "_"}
        axes.plot(x, mean, **dots)
        axes.errorbar(x, mean, abs(edges - mean), fmt="none", lw=1, capsize=2, color=look["color"])
        return
    every = 1 if np.isfinite(mean).sum() <= style.MARKED else 0.2
    axes.plot(x, mean, markevery=every, ms=3.5, **dict(look, lw=look.get("lw", 1.2)))
    if band_alpha and np.isfinite(margin).any():
        axes.fill_between(x, *edges, color=look["color"], alpha=band_alpha, lw=0)


def add_legend(figure: Figure, points: float = 8) -> None:
    """One legend above all panels, where it hides no data. The figure grows to make room for it."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if figure.legends or not entries:
        return
    labels = sorted(entries, key=lambda label: label == MISSING)
    letters = _LETTERS_AN_INCH * figure.get_figwidth() * 7 / points
    widths, columns = np.array([len(label) + 5 for label in labels]), len(labels)
    while columns > 1 and sum(map(max, np.array_split(widths, columns))) > letters:
        columns -= 1
    rows, handles = -(-len(labels) // columns), [entries[label] for label in labels]
    columns = -(-len(labels) // rows)  # so that the last row is not nearly empty
    figure.set_figheight(figure.get_figheight() + rows * 1.5 * points / 72)
    figure.legend(handles, labels, loc="outside upper center", ncols=columns, fontsize=points)


def is_numeric(values: Iterable[Any]) -> bool:
    """Whether these values of a key can lie along a scale."""
    return all(isinstance(value, int | float) for value in values)


def shown(value: Any) -> str:
    """A key's value as a label or a table shows it."""
    return "–" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)


def _draw_panel(axes: Axes, panel: Panel, looks: Mapping[str, Look]) -> None:
    values = list(dict.fromkeys(x for curve in panel.curves.values() for x, _ in curve))
    named, count = panel.x not in PROGRESS and not is_numeric(values), len(panel.curves)
    metric, y_label = panel.y, literal(panel.y.label)
    if panel.against is not None:
        metric = replace(metric, unit=metric.unit.replace("%", "points"), fraction=False)
        y_label = f"{literal(metric.label)},\nminus that of {style.short(panel.against)}"
    for index, (label, curve) in enumerate(panel.curves.items()):
        look = looks[label]
        if named:  # side by side, so that the bars do not hide each other
            aside = 0.5 * (index - (count - 1) / 2) / count
            curve, look = [(values.index(x) + aside, y) for x, y in curve], look | {"ls": ""}
        if panel.x in PROGRESS and curve[-1][0] == 0:  # error-free gradients cost nothing
            axes.axhline(metric.scale * curve[-1][1].mean, **look).set_marker("")
        else:
            alpha = panel.bands * _BAND_ALPHA * min(1, _CLEAR_BANDS / count)
            draw_curve(axes, curve, metric, look, alpha)
        gaps = [(x, metric.scale * y.mean) for x, y in curve if y.seeds < y.expected]
        if gaps:  # along the rounds there is one cross, where the line ends
            _mark_gaps(axes, gaps[-1:] if panel.x in PROGRESS else gaps, look["color"])
    if panel.against is not None:
        axes.axhline(0, color=style.BLACK, lw=0.7)
    _x_axis(axes, panel, values, named)
    x_label = PROGRESS.get(panel.x) or _KEYS.get(panel.x) or style.short(panel.x)
    axes.set(xlabel=x_label, ylabel=y_label, title=style.short(panel.title))


def _mark_gaps(axes: Axes, gaps: list[tuple[Any, float]], colour: str) -> None:
    """A cross on each mean that lacks a seed. Where no seed is left, it stands on the axis."""
    x, mean = np.array(gaps, float).T
    cross: Look = {"color": colour, "marker": "x", "ls": "", "ms": 9, "zorder": 5}
    axes.plot(x, mean, **cross)
    at = x[np.isnan(mean)]
    place = axes.transAxes if np.isnan(at).any() else axes.get_xaxis_transform()
    axes.plot(np.nan_to_num(at), np.zeros(len(at)), transform=place, clip_on=False, **cross)
    axes.plot([], [], "x", color=style.BLACK, ms=7, label=MISSING)


def _x_axis(axes: Axes, panel: Panel, values: list[Any], named: bool) -> None:
    if named:
        names = [style.short(shown(value)) for value in values]
        slanted: Look = {"rotation": 35, "ha": "right"} if sum(map(len, names)) > 36 else {}
        axes.set_xticks(range(len(values)), names, **slanted)
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif panel.x == "round":
        style.whole_numbers(axes)
    elif panel.x in PROGRESS:
        ends = np.array([curve[-1][0] or 0 for curve in panel.curves.values()])
        if ends.any() and ends.max() > 6 * ends[ends > 0].min():
            _logarithmic(axes)
    else:
        numbers = np.array(values, float)
        spread = len(numbers) > 2 and 0 < 8 * numbers.min() <= numbers.max()
        even = spread and np.ptp(np.diff(np.sort(numbers))) < 1e-6 * numbers.max()
        if spread and not even and not panel.x.endswith("_db"):
            _logarithmic(axes)
        if len(numbers) <= 9:
            axes.set_xticks(numbers, [f"{x:g}".replace("-", "−") for x in numbers])
        axes.minorticks_off()


def _logarithmic(axes: Axes) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
