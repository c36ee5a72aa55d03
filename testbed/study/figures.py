"""Drawing a sweep's curves: means in their 95% bands, with a cross wherever a seed is missing."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from testbed.errors import InputError
from testbed.report import style
from testbed.report.quantities import PROGRESS, QUANTITIES
from testbed.study.curves import Curve, Panel, is_numeric, shown
from testbed.study.reading import Value

COLUMN_INCHES = 3.5  # of a two-column IEEE journal
MAX_PANELS = 8
REFERENCES = ("error-free", "perfect")  # drawn in black
MISSING = "seeds are missing"

# The usual palette, then some of Paul Tol's muted colours.
_COLOURS = (*style.COLOURS[:6], "#332288", "#999933", "#882255", style.GREY, "#117733", "#8C510A")
_DASHES = ("-", "--", "-.", (0, (1, 1)))
_MARKERS = "os^Dv<>ph"
_KEYS = {"channel.snr_db": "SNR (dB)", "antennas": "Antennas, M", "devices": "Devices, K"}
_LETTERS_AN_INCH = 17  # in the legend
_LABEL_LENGTH = 48
_CLEAR_BANDS = 5  # more than these are drawn paler, or together they would hide the lines
_MARKED = 12  # longer lines have no markers

Look = dict[str, Any]


def column_figure(panels: Sequence[Panel]) -> style.StyledFigure:
    """As wide as a journal's column, with letters that are 8 points high at that width."""
    if len(panels) > MAX_PANELS:
        raise InputError(
            f"this figure would have {len(panels)} panels, such as {panels[0].title!r}, and a "
            f"column holds {MAX_PANELS}; fix a key with where, or name more keys in by"
        )
    columns = 1 if len(panels) <= 3 else 2
    size = (COLUMN_INCHES / columns, 2.4 if len(panels) == 1 else 1.75)
    return draw(panels, size, columns, points=8)


def draw(
    panels: Sequence[Panel],
    inches: tuple[float, float],
    columns: int = 1,
    points: float = 9,
    order: Sequence[str] = (),
) -> style.StyledFigure:
    """Panels of `inches` each, under one legend. A curve's place in `order` decides its look."""
    labels = list(dict.fromkeys(curve.label for panel in panels for curve in panel.curves))
    looks = _looks(list(dict.fromkeys([*(order or [panels[0].against or ""]), *labels])))
    rows, alike = -(-len(panels) // columns), len({(p.x, p.y) for p in panels}) == 1
    sizes: dict[Any, Any] = {"font.size": points, "axes.titlesize": points}
    with style.styled(), matplotlib.rc_context(sizes):
        figure = style.StyledFigure((columns * inches[0], rows * inches[1]))
        grid = figure.subplots(rows, columns, sharey=alike, squeeze=False).ravel()
        gaps = [_panel(axes, panel, looks) for axes, panel in zip(grid, panels, strict=False)]
        for index, axes in enumerate(grid):
            axes.set_visible(index < len(panels))
            if alike and index % columns:
                axes.set_ylabel("")
            if alike and index + columns < len(panels):
                axes.set_xlabel("")
        entries = {_short(label): Line2D([], [], **looks[label]) for label in labels if label}
        if any(gaps):
            entries[MISSING] = Line2D([], [], color=style.BLACK, marker="x", ls="", ms=7)
        _legend(figure, entries, points - 1)
    return figure


def _looks(labels: Sequence[str]) -> dict[str, Look]:
    """Neighbours differ in dashes and markers too: papers are printed in grey."""
    looks: dict[str, Look] = {"": {"color": style.BLUE, "ls": "-", "marker": "o"}}
    looks |= {label: {"color": style.BLACK, "ls": ":", "marker": ""} for label in REFERENCES}
    for index, label in enumerate([label for label in labels if label not in looks]):
        looks[label] = {
            "color": _COLOURS[index % len(_COLOURS)],
            "ls": _DASHES[(index + index // len(_COLOURS)) % len(_DASHES)],
            "marker": _MARKERS[index % len(_MARKERS)],
        }
    return looks


def _panel(axes: Axes, panel: Panel, looks: dict[str, Look]) -> bool:
    """Whether it shows a missing seed."""
    quantity = panel.y
    values = list(dict.fromkeys(point.x for curve in panel.curves for point in curve.points))
    named = panel.x not in PROGRESS and not is_numeric(values)
    gaps = False
    for index, curve in enumerate(panel.curves):
        if named:  # side by side, so that the bars do not hide each other
            aside = 0.5 * (index - (len(panel.curves) - 1) / 2) / len(panel.curves)
            x = np.array([values.index(point.x) + aside for point in curve.points])
        else:
            x = np.array([point.x for point in curve.points], float)
        gaps |= _curve(axes, x, curve, panel, looks[curve.label], named)
    if panel.against is not None:
        axes.axhline(0, color=style.BLACK, lw=0.7)
    elif panel.y == QUANTITIES["accuracy"]:  # the band of a few seeds reaches past what is possible
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, 0), min(high, 100), auto=None)
    _x_axis(axes, panel, values, named)
    y = style.literal(quantity.label)
    if panel.against is not None:
        unit = {"%": " (points)", "": ""}.get(quantity.unit, f" ({quantity.unit})")
        y = f"{style.literal(quantity.name)}{unit},\nminus that of {_short(panel.against)}"
    x_label = PROGRESS.get(panel.x) or _KEYS.get(panel.x) or _short(panel.x)
    axes.set(xlabel=x_label, ylabel=y, title=_short(panel.title))
    return gaps


def _curve(axes: Axes, x: np.ndarray, curve: Curve, panel: Panel, look: Look, named: bool) -> bool:
    order, scale = np.argsort(x), panel.y.scale
    x, points = x[order], [curve.points[index] for index in order]
    mean = scale * np.array([point.y.mean for point in points], float)
    margin = scale * np.array([point.y.margin for point in points], float)
    colour, label = look["color"], style.literal(curve.label)
    if panel.x in PROGRESS and len(x) and not x.any():  # error-free gradients cost nothing
        axes.axhline(mean[-1], label=label, color=colour, ls=look["ls"])
    elif named or len(x) == 1:
        dots: Look = look | {"ls": "", "marker": look["marker"] or "_"}
        axes.errorbar(x, mean, margin, lw=1, capsize=2, label=label, **dots)
    else:
        every = 1 if len(x) <= _MARKED else 0.2
        axes.plot(x, mean, markevery=every, ms=3.5, lw=1.2, label=label, **look)
        if panel.bands:
            alpha = 0.13 * min(1, _CLEAR_BANDS / len(panel.curves))
            axes.fill_between(x, mean - margin, mean + margin, color=colour, alpha=alpha, lw=0)
    short = np.array([point.y.seeds < point.should for point in points], bool)
    if panel.x in PROGRESS:  # one cross, where the line ends
        short &= np.arange(len(x)) == np.flatnonzero(short).max(initial=0)
    if short.any():
        cross: Look = {"color": colour, "marker": "x", "ls": "", "ms": 9, "zorder": 5}
        axes.plot(x[short], mean[short], **cross)
        # Where no seed is left, the cross stands on the axis.
        at = x[short & np.isnan(mean)]
        place = axes.transAxes if np.isnan(at).any() else axes.get_xaxis_transform()
        axes.plot(np.nan_to_num(at), np.zeros(len(at)), transform=place, clip_on=False, **cross)
    return bool(short.any())


def _x_axis(axes: Axes, panel: Panel, values: list[Value], named: bool) -> None:
    if named:
        names = [_short(shown(value)) for value in values]
        slanted: Look = {"rotation": 35, "ha": "right"} if sum(map(len, names)) > 36 else {}
        axes.set_xticks(range(len(values)), names, **slanted)
        axes.set_xlim(-0.5, len(values) - 0.5)
        return
    numbers = np.array([value for value in values if value is not None], float)
    if panel.x == "round":
        style.whole_numbers(axes)
    elif panel.x in PROGRESS:
        ends = np.array([curve.points[-1].x or 0 for curve in panel.curves if curve.points])
        if ends.any() and ends.max() > 6 * ends[ends > 0].min():
            _logarithmic(axes)
    else:
        spread = len(numbers) > 2 and 0 < 8 * numbers.min() <= numbers.max()
        even = spread and np.ptp(np.diff(np.sort(numbers))) < 1e-6 * numbers.max()
        if spread and not even and not panel.x.endswith("_db"):
            _logarithmic(axes)
        if len(numbers) <= 8:
            axes.set_xticks(numbers, [f"{x:g}".replace("-", "−") for x in numbers])
        axes.minorticks_off()


def _logarithmic(axes: Axes) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def _legend(figure: style.StyledFigure, entries: dict[str, Line2D], points: float) -> None:
    """Above the panels, where it hides no data. The figure grows to make room for it."""
    if not entries:
        return
    letters = _LETTERS_AN_INCH * figure.get_figwidth() * 7 / points
    rows = -(-len(entries) // max(1, int(letters // (max(map(len, entries)) + 5))))
    figure.set_figheight(figure.get_figheight() + rows * 1.5 * points / 72)
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside upper center",
        ncols=-(-len(entries) // rows),
        fontsize=points,
        columnspacing=1.0,
        handletextpad=0.5,
        handlelength=2.4,
    )


def _short(text: str) -> str:
    """Long values are mostly paths, which differ at their ends."""
    if len(text) > _LABEL_LENGTH:
        text = f"{text[:14]}…{text[15 - _LABEL_LENGTH :]}"
    return style.literal(text)
