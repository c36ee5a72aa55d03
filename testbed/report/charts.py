"""The plots in the report of a run: how each draws one run, and the table of them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from testbed.report import signals, style
from testbed.report.drawing import add_legend, add_notes, draw_curve
from testbed.report.metrics import footnotes, mean_power_db
from testbed.report.runs import ShownRun
from testbed.report.signals import Draw, of_each_device
from testbed.report.untrusted import printable

_MAX_BARS = 120
_MAX_DOTS = 20_000
_MAX_STAGES = 19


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


def with_estimate(y: str) -> Draw:
    """An NMSE against the true gradients or, without `network.score`, as the link estimated it."""

    def draw(axes: Axes, run: ShownRun) -> bool:
        if run.settings.get("network.score") != "false":
            return line(y)(axes, run)
        if label := run.look.get("label"):
            run = replace(run, look=run.look | {"label": f"{label} (estimated)"})
        drawn = line(f"estimated_{y}")(axes, run)
        if drawn and run.together.has(y):
            axes.set_ylabel(run.table.metric(y).label)
        return drawn

    return draw


def airtime(axes: Axes, run: ShownRun) -> bool:
    """Each round's airtime, with a ring around those that include ranging."""
    if not line("airtime_s", cost=True)(axes, run):
        return False
    if (ranged := run.table.column("ranging_s") > 0).any():
        rounds, airtime_s = (run.table.column(key)[ranged] for key in ("round", "airtime_s"))
        ring: style.Look = {"ls": "", "marker": "o", "ms": 8, "mfc": "none", "color": style.BLACK}
        axes.plot(rounds, 1e3 * airtime_s, label="includes ranging", **ring)
    return True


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
_NO_RADIOS = "it is measured only on radios, real or simulated"
_NO_CHANNEL = "no frame had pilots of each device"
_ESTIMATED = "Without network.score, as estimated from pilots and residuals."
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
        Chart("NMSE per round", with_estimate("nmse_db"), _NOT_APART,
              f"Of the devices' unit-power symbols. 0 dB is as bad as guessing zero. {_ESTIMATED}"),
        Chart("NMSE per device", by_device("device_nmse_db", "NMSE (dB)"), _NOT_APART,
              _POWER_RANGE),
        Chart("NMSE of the mean gradient", with_estimate("mean_nmse_db"), _NO_TRUTH,
              f"The error in what the optimiser is given. {_ESTIMATED}"),
        Chart("Devices heard", heard, from_zero=True),
        Chart("Effective weight per device", by_device("effective_weights", "Effective weight"),
              "the run recorded none", f"In the mean, where 1 is a device's due share. {_RANGE}",
              from_zero=True),
        Chart("SNR per round", line("snr_db"), _NO_FRAME,
              "One device's received power over the noise, at one antenna."),
        Chart("SNR per device", by_device("device_snr_db", "SNR (dB)"), _NO_FRAME, _POWER_RANGE),
        Chart("Support sizes", supports, _NO_SUPPORT, "Over all rounds."),
        Chart("Mean support per round", line("support_mean"), _NO_SUPPORT, from_zero=True),
        Chart("Sent against recovered symbols", symbols, _NO_TRUTH,
              f"Exact recovery lies on the diagonal. The axes are logarithmic beyond ±1. {_LAST}",
              each=True),
    ),
    "Signal": (
        Chart("Spectrum", signals.spectrum, _NO_FRAME,
              "On radios, at the first one's ADC, with DC and carrier leaks still in it; a tone at "
              f"full scale reads 0 dBFS. {_LAST}", each=True),
        Chart("Frequency response", signals.magnitude_response, _NO_CHANNEL,
              f"Each device's, as estimated at the first antenna. {_LAST}", each=True),
        Chart("Phase response", signals.phase_response, _NO_CHANNEL,
              "Of the same channels, unwrapped, without the delay that they share.", each=True),
        Chart("Impulse responses", signals.impulse_responses, _NO_FRAME,
              f"As the receiver had them, for its first devices at one antenna. {_LAST}",
              each=True),
        Chart("Constellation", signals.constellation, _NO_RADIOS,
              "The known symbols that end a frame, equalised with the other devices cancelled, "
              f"and each turned from its own phase onto a QPSK point. {_LAST}", each=True),
        Chart("EVM", of_each_device("device_evm_db", "EVM (dB)"), _NO_RADIOS,
              "Of those symbols, over all frames of a round. -20 dB is 10%.", each=True),
        Chart("Clock offsets",
              of_each_device("device_clock_ppm", "CFO (Hz)", ppm_to_hz=True), _NO_RADIOS,
              "Each device's carrier frequency offset (CFO) against the first receiving radio.",
              each=True),
        Chart("Residual CFO", of_each_device("device_residual_cfo_hz", "Residual CFO (Hz)"),
              _NO_RADIOS, "What the devices' pre-correction left, in each round's worst frame.",
              each=True),
        Chart("Phase turn since the sounding", of_each_device("device_turn_rad", "Turn (rad)"),
              "it is measured only for a coherent scheme on radios",
              "A round is dropped from sync.max_drift_rad on.", each=True, from_zero=True),
        Chart("Headroom at the ADC", line("headroom_db"), _NO_RADIOS,
              "From the largest I or Q of the data frames to full scale. At 0 dB the ADC clips.",
              from_zero=True),
    ),
    "Cost": (
        Chart("Where each round's time went", stages,
              caption="The legend gives each stage's median in ms.", each=True),
        Chart("Airtime per round", airtime, _NO_AIR,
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
