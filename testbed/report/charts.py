"""Which plots the report of a run has, and how one becomes a picture."""

from collections.abc import Sequence
from dataclasses import dataclass

from testbed.report import plots, style
from testbed.report.drawing import add_legend
from testbed.report.plots import by_device, line
from testbed.report.runs import ShownRun


@dataclass(frozen=True)
class Chart:
    """One plot of the report."""

    title: str
    draw: plots.Draw
    why_missing: str = "no round has this metric"
    caption: str = ""
    each: bool = False  # a picture for every run, where their plots cannot lie over one another
    from_zero: bool = False


_NO_AIR = "no airtime was spent"
_NO_TRUTH = "it needs a link, and the true symbols at the scorer (network.score)"
_NOT_APART = f"{_NO_TRUTH}, and a scheme that separates the devices"
_NO_ACCURACY = "the task has no accuracy"
_NO_FRAME = "no frame was received"
_NO_SUPPORT = "only a sparse receiver chooses a support"
_RANGE = "A dot is the mean over the rounds, and a bar their range."
_LAST = "From the first frame of the last round."

# fmt: off
SECTIONS = {
    "Learning": (
        Chart("Accuracy against rounds", line("accuracy"), _NO_ACCURACY),
        Chart("Accuracy against airtime", line("accuracy", "airtime_s"),
              f"{_NO_ACCURACY}, or {_NO_AIR}"),
        Chart("Accuracy against time on the clock", line("accuracy", "seconds"), _NO_ACCURACY),
        Chart("Loss against rounds", line("loss")),
        Chart("Loss against airtime", line("loss", "airtime_s"), _NO_AIR),
        Chart("Metric against rounds", line("metric"), "learning.metric is not set"),
        Chart("Training loss", line("train_loss"), caption="On the batches of that round."),
    ),
    "Link": (
        Chart("NMSE per round", line("nmse_db"), _NOT_APART,
              "Of the devices' unit-power symbols. 0 dB is as bad as guessing zero."),
        Chart("NMSE per device", by_device("device_nmse_db", "NMSE (dB)"), _NOT_APART, _RANGE),
        Chart("NMSE of the mean gradient", line("mean_nmse_db"), _NO_TRUTH,
              "The error in what the optimiser is given."),
        Chart("Devices heard", plots.heard, from_zero=True),
        Chart("SNR per round", line("snr_db"), _NO_FRAME,
              "One device's received power over the noise, at one antenna."),
        Chart("SNR per device", by_device("device_snr_db", "SNR (dB)"), _NO_FRAME, _RANGE),
        Chart("Support sizes", plots.supports, _NO_SUPPORT, "Over all rounds."),
        Chart("Mean support per round", line("support_mean"), _NO_SUPPORT, from_zero=True),
        Chart("Spectrum", plots.spectrum, _NO_FRAME, f"At the antennas. {_LAST}"),
        Chart("Sent against recovered symbols", plots.symbols, _NO_TRUTH,
              f"Exact recovery lies on the diagonal. The axes are logarithmic beyond ±1. {_LAST}",
              each=True),
        Chart("Impulse responses", plots.impulse_responses, _NO_FRAME,
              f"As the receiver had them, for its first devices at one antenna. {_LAST}",
              each=True),
        Chart("Clock offsets", plots.clocks, "only radios with clocks of their own have any",
              "Each device's, as measured against the first receiving radio.", each=True),
    ),
    "Cost": (
        Chart("Where each round's time went", plots.stages,
              caption="The legend gives each stage's median in ms.", each=True),
        Chart("Airtime per round", line("airtime_s", cost=True), _NO_AIR,
              "All bursts, ranging included.", from_zero=True),
        Chart("Energy per device", by_device("device_energy", "Energy a round (budget·s)"),
              "no energy was counted", _RANGE, from_zero=True),
        Chart("Pilot overhead", plots.airtime_shares, _NO_AIR,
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
        if not sum(chart.draw(axes, run) for run in runs):
            return None
        if chart.from_zero and axes.dataLim.y1 > 0:
            axes.set_ylim(0, 1.1 * axes.dataLim.y1)
        add_legend(figure)
        return style.render(figure, "svg")
