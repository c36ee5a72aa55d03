"""The plots in the report of a run: how each draws one run, and the table of them all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from testbed.report import style
from testbed.report.drawing import add_legend, add_notes, draw_curve
from testbed.report.metrics import footnotes, mean_power_db
from testbed.report.runs import ShownRun
from testbed.report.untrusted import mapping, number, printable

Draw = Callable[[Axes, ShownRun], bool]  # returns whether the run had anything to show

_MAX_BARS = 120
_MAX_DOTS = 20_000
_SPECTRUM_BINS = 256
_MAX_STAGES = 19
_FLOOR_DB = 70  # below the peak


@dataclass(frozen=True)
class Chart:
    """One plot of the report."""

    title: str
    draw: Draw
    why_missing: str = "no round has this metric"
    caption: str = ""
    each: bool = False  # a picture for every run, where their plots cannot lie over one another
    from_zero: bool = False


def line(y: str, x: str = "round", cost: bool = False) -> Draw:
    """A metric against one of PROGRESS. A `cost` that is zero in every round is not drawn."""

    def draw(axes: Axes, run: ShownRun) -> bool:
        table, metric = run.table, (run.together if y == "airtime_s" else run.table).metric(y)
        if not (table.has(y) and run.total(y if cost else x) > 0):
            return False
        draw_curve(axes, table.curve(x, y), metric, run.look)
        axes.set(xlabel=run.together.progress_label(x), ylabel=style.literal(metric.label))
        if x == "round":
            style.whole_numbers(axes)
        return True

    return draw


def by_device(key: str, label: str) -> Draw:
    """Each device's mean over the rounds, and its range. Decibels are averaged as powers."""

    def draw(axes: Axes, run: ShownRun) -> bool:
        values = run.weights() if key == "effective_weights" else run.lists(key)
        known = np.flatnonzero(np.isfinite(values).any(axis=0))
        if not known.size:
            return False
        values, few = values[:, known], known.size <= 50
        low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
        axes.vlines(known, low, high, color=run.look["color"], alpha=0.25, lw=2 if few else 1)
        dots: style.Look = run.look | {"ls": "", "marker": "o", "ms": 4 if few else 2}
        average = mean_power_db if key.endswith("_db") else np.nanmean
        axes.plot(known, [average(own) for own in values.T.tolist()], **dots)
        style.whole_numbers(axes, xlabel="Device", ylabel=label)
        return True

    return draw


def users_metrics(axes: Axes, run: ShownRun) -> bool:
    """Each value of `learning.metric` against the rounds."""
    names = run.table.users_metrics
    if len(names) < 2:
        return any(line(name)(axes, run) for name in names)
    labels = {name: printable(name.partition(".")[2][:40]) for name in names}
    looks = style.looks(list(labels.values()))
    for name, label in labels.items():
        look = looks[label]
        if run.look.get("label"):  # beside other runs, each of which keeps its colour
            look = look | {
                "color": run.look["color"],
                "label": f"{run.look['label']}: {look['label']}",
            }
        line(name)(axes, replace(run, look=look))
    axes.set(ylabel="Test metric")
    return True


def last_accuracy(key: str, group: str) -> Draw:
    """The accuracy of each class or device, in the last round that was tested."""

    def draw(axes: Axes, run: ShownRun) -> bool:
        tested = [row for row in run.lists(key) if np.isfinite(row).any()]
        if tested:
            dots: style.Look = {"ls": "", "marker": "o", "ms": 4 if len(tested[-1]) <= 50 else 2}
            axes.plot(100 * tested[-1], clip_on=False, **run.look | dots)
            style.whole_numbers(axes, xlabel=group, ylabel="Test accuracy (%)")
            axes.set_ylim(0, 100)
        return bool(tested)

    return draw


def heard(axes: Axes, run: ShownRun) -> bool:
    """The number of devices in each round's mean, as steps."""
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return line("heard")(axes, replace(run, look=run.look | {"drawstyle": "steps-mid"}))


def supports(axes: Axes, run: ShownRun) -> bool:
    """The histogram of support sizes over the whole run."""
    counts = np.nansum(run.lists("support_counts"), axis=0, dtype=float)
    if counts.sum() <= 0:
        return False
    edges, shares = np.arange(len(counts) + 1) - 0.5, 100 * counts / counts.sum()
    axes.stairs(shares, edges, fill=True, color=run.look["color"], alpha=0.12)
    axes.stairs(shares, edges, lw=1.4, **{k: v for k, v in run.look.items() if k != "marker"})
    style.whole_numbers(axes, xlabel="Devices found on a resource", ylabel="Share of resources (%)")
    return True


def spectrum(axes: Axes, run: ShownRun) -> bool:
    """Received power relative to its mean. Neighbouring bins are averaged: one frame is noisy."""
    power = run.snapshot("spectrum", 1)
    if power is None or power.min() < 0 or power.max() <= 0:
        return False
    rate_hz = number(mapping(run.stored.config.get("radio")).get("sample_rate_hz"))
    starts = np.arange(0, len(power), max(1, len(power) // _SPECTRUM_BINS))
    widths = np.diff(starts, append=len(power))
    megahertz = (starts + (widths - 1) / 2 - len(power) // 2) / len(power) * rate_hz / 1e6
    relative = np.add.reduceat(power, starts, dtype=float) / widths / power.mean(dtype=float)
    relative[relative == 0] = np.nan  # the `model` link leaves unused bins empty
    axes.plot(megahertz, 10 * np.log10(relative), lw=0.8, **run.look)[0].set(ls="-", marker="")
    axes.set(xlabel="Frequency from the carrier (MHz)", ylabel="Power over the mean (dB)")
    return not np.isnan(rate_hz)


def symbols(axes: Axes, run: ShownRun) -> bool:
    """Recovered against sent. The symbols are heavy-tailed, so both axes are logarithmic past 1."""
    sent, recovered = run.snapshot("sent", 1), run.snapshot("recovered", 1)
    if sent is None or recovered is None or sent.shape != recovered.shape:
        return False
    reach = 1.3 * max(float(np.abs(sent).max()), float(np.abs(recovered).max()), 1)
    every = -(-len(sent) // _MAX_DOTS)
    axes.plot([-reach, reach], [-reach, reach], color=style.GREY, lw=0.7)
    dots: dict[str, Any] = {"s": 7, "lw": 0, "alpha": 0.45, "rasterized": True, "zorder": 3}
    axes.scatter(sent[::every], recovered[::every], color=run.look["color"], **dots)
    ticks = [sign * size for size in (0, 1, 3, 10, 30, 100, 1000) for sign in (-1, 1)][1:]
    axes.set(xscale="asinh", yscale="asinh", xlabel="Sent", ylabel="Recovered")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    axes.minorticks_off()
    return True


def impulse_responses(axes: Axes, run: ShownRun) -> bool:
    """A few devices at the first antenna, and the mean power of all links in the snapshot."""
    cir = run.snapshot("cir", 3)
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
    style.whole_numbers(axes, xlabel="Delay (samples)", ylabel="Power over the strongest tap (dB)")
    return True


def clocks(axes: Axes, run: ShownRun) -> bool:
    """Each device's measured clock offset."""
    ppm, rounds = run.lists("device_clock_ppm"), run.table.column("round")
    known = np.flatnonzero(np.isfinite(ppm).any(axis=0))
    marker = "o" if len(ppm) <= style.MARKED else ""
    for index, device in enumerate(known):
        label = f"device {device}" if len(known) <= len(style.COLOURS) else None
        colour = style.COLOURS[index % len(style.COLOURS)]
        axes.plot(rounds, ppm[:, device], color=colour, marker=marker, label=label)
    style.whole_numbers(axes, xlabel="Round", ylabel="Clock offset (ppm)")
    return bool(known.size)


def stages(axes: Axes, run: ShownRun) -> bool:
    """Stacked times. A long run is averaged over groups of rounds."""
    spent = dict(list(run.groups("stage_seconds").items())[:_MAX_STAGES])
    if not spent:
        return False
    spent["other"] = np.fmax(run.table.column("seconds") - sum(spent.values()), 0)
    rounds = len(run.stored.rounds)
    starts = np.arange(0, rounds, -(-rounds // _MAX_BARS))
    edges = np.append(starts, rounds)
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
    style.whole_numbers(axes, xlabel="Round", ylabel="Time (ms)")
    axes.figure.legend(loc="outside right upper", reverse=True, fontsize=7.5, handlelength=1)
    return True


def airtime_shares(axes: Axes, run: ShownRun) -> bool:
    """One bar: what the airtime of the whole run went to."""
    if not (whole_s := run.total("airtime_s")) > 0:
        return False
    shares_s = [run.total("airtime_s", key) for key in ("pilot_share", "overhead_share")]
    pilots, overhead = 100 * np.nan_to_num(shares_s) / whole_s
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
    axes.text(0, 0.27 - row, style.literal(run.label + run.table.marks), size=8, va="bottom")
    axes.set(xlim=(0, 100), ylim=(min(-row - 0.5, -1.2), 0.8), yticks=[])
    axes.set_xlabel("Share of the airtime (%)")
    axes.figure.set(figheight=max(style.PAGE_INCHES[1], 1.45 + 0.45 * row))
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


_NO_AIR = "no airtime was spent"
_NO_TRUTH = "it needs a link, and the true symbols at the scorer (network.score)"
_NOT_APART = f"{_NO_TRUTH}, and a scheme that separates the devices"
_NO_ACCURACY = "the task has no accuracy"
_NO_FRAME = "no frame was received"
_NO_SUPPORT = "only a sparse receiver chooses a support"
_RANGE = "A dot is the mean over the rounds, and a bar their range."
_POWER_RANGE = "A dot is the mean power over the rounds, and a bar their range."
_LAST = "From the first frame of the last round."
_LAST_TEST = "After the last round that was tested."

# fmt: off
SECTIONS = {
    "Learning": (
        Chart("Accuracy against rounds", line("accuracy"), _NO_ACCURACY),
        Chart("Accuracy against airtime", line("accuracy", "airtime_s"),
              f"{_NO_ACCURACY}, or {_NO_AIR}"),
        Chart("Accuracy against time on the clock", line("accuracy", "seconds"), _NO_ACCURACY),
        Chart("Loss against rounds", line("loss")),
        Chart("Loss against airtime", line("loss", "airtime_s"), _NO_AIR),
        Chart("Metric against rounds", users_metrics, "learning.metric is not set"),
        Chart("Accuracy of each class", last_accuracy("class_accuracy", "Class"), _NO_ACCURACY,
              _LAST_TEST),
        Chart("Accuracy of each device", last_accuracy("device_accuracy", "Device"),
              f"{_NO_ACCURACY}, or the test data is not split among the devices",
              f"The global model on each device's own test samples. {_LAST_TEST}"),
        Chart("Training loss", line("train_loss"), caption="On the batches of that round."),
    ),
    "Link": (
        Chart("NMSE per round", line("nmse_db"), _NOT_APART,
              "Of the devices' unit-power symbols. 0 dB is as bad as guessing zero."),
        Chart("NMSE per device", by_device("device_nmse_db", "NMSE (dB)"), _NOT_APART,
              _POWER_RANGE),
        Chart("NMSE of the mean gradient", line("mean_nmse_db"), _NO_TRUTH,
              "The error in what the optimiser is given."),
        Chart("Devices heard", heard, from_zero=True),
        Chart("Effective weight per device", by_device("effective_weights", "Effective weight"),
              "the run recorded none", f"In the mean, where 1 is a device's due share. {_RANGE}",
              from_zero=True),
        Chart("SNR per round", line("snr_db"), _NO_FRAME,
              "One device's received power over the noise, at one antenna."),
        Chart("SNR per device", by_device("device_snr_db", "SNR (dB)"), _NO_FRAME, _POWER_RANGE),
        Chart("Support sizes", supports, _NO_SUPPORT, "Over all rounds."),
        Chart("Mean support per round", line("support_mean"), _NO_SUPPORT, from_zero=True),
        Chart("Spectrum", spectrum, _NO_FRAME, f"At the antennas. {_LAST}"),
        Chart("Sent against recovered symbols", symbols, _NO_TRUTH,
              f"Exact recovery lies on the diagonal. The axes are logarithmic beyond ±1. {_LAST}",
              each=True),
        Chart("Impulse responses", impulse_responses, _NO_FRAME,
              f"As the receiver had them, for its first devices at one antenna. {_LAST}",
              each=True),
        Chart("Clock offsets", clocks, "only radios with clocks of their own have any",
              "Each device's, as measured against the first receiving radio.", each=True),
    ),
    "Cost": (
        Chart("Where each round's time went", stages,
              caption="The legend gives each stage's median in ms.", each=True),
        Chart("Airtime per round", line("airtime_s", cost=True), _NO_AIR,
              "All bursts, ranging included.", from_zero=True),
        Chart("Energy per device", by_device("device_energy", "Energy a round (budget·s)"),
              "no energy was counted", _RANGE, from_zero=True),
        Chart("Pilot overhead", airtime_shares, _NO_AIR,
              "What the airtime of the whole run went to."),
        Chart("Control plane", line("control_bytes", cost=True),
              "a link within one process has none", "Weights, norms, batch sizes and corrections.",
              from_zero=True),
    ),
}
# fmt: on
CHARTS = {chart.title: chart for charts in SECTIONS.values() for chart in charts}


def picture(chart: Chart, runs: Sequence[ShownRun]) -> bytes | None:
    """The chart of these runs as SVG, or None if none of them has anything to show in it."""
    with style.styled():
        figure = style.StyledFigure(style.PAGE_INCHES)
        axes = figure.subplots()
        drawn = [chart.draw(axes, run) for run in runs]
        if not any(drawn):
            return None
        if chart.from_zero and axes.dataLim.y1 > 0:
            axes.set_ylim(0, 1.1 * axes.dataLim.y1)
        add_legend(figure)
        marks = "".join(run.table.marks for run in runs)
        absent = [run.look["label"] for run, own in zip(runs, drawn, strict=True) if not own]
        add_notes(figure, footnotes(marks) + [f"No value for {'; '.join(absent)}."] * bool(absent))
        return style.render(figure, "svg")
