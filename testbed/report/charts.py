"""Which plots the report has, and how one becomes a picture."""

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.report import plots, style
from testbed.report.series import Series

_SIZE = (4.6, 3.1)  # inches
_LEGEND_LETTERS = 66  # that fit side by side above a plot


@dataclass(frozen=True)
class Chart:
    """One plot of the report."""

    title: str
    x: str
    y: str
    draw: plots.Draw
    caption: str = ""
    why_missing: str = "no round has this figure"
    each: bool = False  # a picture for every run, where their plots cannot lie over one another
    own_legend: bool = False  # its legend names parts of a run, not runs
    from_zero: bool = False


_NO_AIR = "no airtime was spent"
_NO_TRUTH = "it needs a link, and the true symbols at the scorer (network.score)"
_NOT_APART = f"{_NO_TRUTH}, and a scheme that separates the devices"
_NO_ACCURACY = "the task has no accuracy"
_NO_FRAME = "no frame was received"
_NO_SUPPORT = "only a sparse receiver chooses a support"
_RANGE = "A dot is the mean over the rounds, and a bar their range."
_LAST = "From the first frame of the last round."
_ACCURACY, _LOSS, _AIRTIME = "Test accuracy (%)", "Test loss", "Airtime so far (s)"

# fmt: off
SECTIONS = {
    "Learning": (
        Chart("Accuracy against rounds", "Round", _ACCURACY, plots.by_round("accuracy", 100),
              why_missing=_NO_ACCURACY),
        Chart("Accuracy against airtime", _AIRTIME, _ACCURACY,
              plots.by_total("airtime_s", "accuracy", 100),
              why_missing=f"{_NO_ACCURACY}, or {_NO_AIR}"),
        Chart("Accuracy against time on the clock", "Time in rounds so far (s)", _ACCURACY,
              plots.by_total("seconds", "accuracy", 100), why_missing=_NO_ACCURACY),
        Chart("Loss against rounds", "Round", _LOSS, plots.by_round("loss")),
        Chart("Loss against airtime", _AIRTIME, _LOSS, plots.by_total("airtime_s", "loss"),
              why_missing=_NO_AIR),
        Chart("Metric against rounds", "Round", "", plots.metric,
              why_missing="learning.metric is not set"),
        Chart("Training loss", "Round", "Loss at the devices",
              plots.by_round("train_loss"), "On the batches of that round."),
    ),
    "Link": (
        Chart("NMSE per round", "Round", "NMSE (dB)", plots.by_round("nmse_db"),
              "Of the devices' unit-power symbols. 0 dB is as bad as guessing zero.", _NOT_APART),
        Chart("NMSE per device", "Device", "NMSE (dB)", plots.by_device("device_nmse_db"),
              _RANGE, _NOT_APART),
        Chart("NMSE of the mean gradient", "Round", "NMSE (dB)", plots.by_round("mean_nmse_db"),
              "The error in what the optimiser is given.", _NO_TRUTH),
        Chart("Devices heard", "Round", "Devices in the mean", plots.heard, from_zero=True),
        Chart("SNR per round", "Round", "SNR (dB)", plots.by_round("snr_db"),
              "One device's received power over the noise, at one antenna.", _NO_FRAME),
        Chart("SNR per device", "Device", "SNR (dB)", plots.by_device("device_snr_db"),
              _RANGE, _NO_FRAME),
        Chart("Support sizes", "Devices found on a resource", "Share of the resources (%)",
              plots.supports, "Over all rounds.", _NO_SUPPORT),
        Chart("Mean support per round", "Round", "Devices found on a resource",
              plots.by_round("support_mean"), why_missing=_NO_SUPPORT, from_zero=True),
        Chart("Spectrum", "Frequency from the carrier (MHz)", "Power over the mean (dB)",
              plots.spectrum, f"At the antennas. {_LAST}", _NO_FRAME),
        Chart("Sent against recovered symbols", "Sent", "Recovered", plots.symbols,
              f"Exact recovery lies on the diagonal. The axes are logarithmic beyond ±1. {_LAST}",
              _NO_TRUTH, each=True),
        Chart("Impulse responses", "Delay (samples)", "Power over the strongest tap (dB)",
              plots.impulse_responses,
              f"As the receiver had them, for its first devices at one antenna. {_LAST}",
              _NO_FRAME, each=True, own_legend=True),
        Chart("Clock offsets", "Round", "Clock offset (ppm)", plots.clocks,
              "Each device's, as measured against the first receiving radio.",
              "only radios with clocks of their own have any", each=True, own_legend=True),
    ),
    "Cost": (
        Chart("Where each round's time went", "Round", "Time (ms)", plots.stages,
              "The legend gives each stage's median in ms.", each=True, own_legend=True),
        Chart("Airtime per round", "Round", "Airtime (ms)", plots.airtime,
              "All bursts, ranging included.", _NO_AIR, from_zero=True),
        Chart("Energy per device", "Device", "Energy a round (budget·s)",
              plots.by_device("device_energy"), _RANGE, "no energy was counted", from_zero=True),
        Chart("Pilot overhead", "Share of the airtime (%)", "", plots.airtime_shares,
              "What the airtime of the whole run went to.", _NO_AIR, own_legend=True),
        Chart("Control plane", "Round", "Kilobytes a round", plots.control_bytes,
              "Weights, norms, batch sizes and corrections.",
              "a link within one process has none", from_zero=True),
    ),
}
# fmt: on
CHARTS = {chart.title: chart for charts in SECTIONS.values() for chart in charts}


def picture(chart: Chart, runs: Sequence[Series], comparing: bool) -> bytes | None:
    """The chart of these runs as SVG, or None if none of them has anything to show in it."""
    with style.styled():
        figure = Figure(_SIZE)
        axes = figure.subplots()
        if not sum(chart.draw(axes, run) for run in runs):
            return None
        axes.set(xlabel=chart.x, ylabel=chart.y or axes.get_ylabel())
        if chart.from_zero and axes.dataLim.y1 > 0:
            axes.set_ylim(0, 1.1 * axes.dataLim.y1)
        if chart.own_legend or comparing:
            _legend(figure, axes, beside=chart.draw is plots.stages)
        if chart.draw is plots.airtime_shares:
            figure.set_figheight(max(_SIZE[1], 1 + 0.45 * len(runs)))
        return style.render(figure, "svg")


def _legend(figure: Figure, axes: Axes, beside: bool) -> None:
    """Outside the axes, where it hides no data."""
    handles, labels = axes.get_legend_handles_labels()
    if not labels:
        return
    if beside:  # in the order of the stack
        figure.legend(
            handles[::-1], labels[::-1], loc="outside right upper", fontsize=7.5, handlelength=1
        )
        return
    in_one_row = sum(len(label) + 6 for label in labels) <= _LEGEND_LETTERS
    columns = len(labels) if in_one_row else _LEGEND_LETTERS // (max(map(len, labels)) + 6)
    columns = max(1, columns)
    figure.set_figheight(_SIZE[1] + 0.17 * (-(-len(labels) // columns) - 1))
    figure.legend(
        handles, labels, loc="outside upper center", ncols=columns, fontsize=8, columnspacing=1.2
    )
