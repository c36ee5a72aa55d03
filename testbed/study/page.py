"""The report of a sweep: one page, which has no script and loads nothing."""

from collections.abc import Sequence
from dataclasses import replace

from testbed.report import markup, style
from testbed.report.drawing import Panel, draw, looks_for, shown
from testbed.report.facts import in_words
from testbed.report.formats import Listing
from testbed.report.metrics import PROGRESS
from testbed.report.table import Table
from testbed.report.untrusted import differing, mapping, settings_of
from testbed.study import summaries
from testbed.study.panels import independent, narrowed, panels

SNR = "channel.snr_db"

_MAX_PANELS = 4  # of one plot
_MAX_CHOSEN = 48  # of a plot that the user chose
_MAX_ROWS = 300
_COSTS = ("airtime_s", "energy", "power_db", "papr_db", "side_bytes")
_METHOD = (
    "Means over the seeds. ±, bands and bars are 95% confidence intervals (Student's t). "
    "Accuracy and loss are those after the last round, and the other metrics means over the rounds."
)


def sweep_page(sweep: Table) -> str:
    """The outcomes, the curves over each key, the paired differences, and what is missing."""
    compared = "schemes" in sweep.notes and "scheme" in sweep.keys
    sections = _comparison(sweep) if compared else _any_sweep(sweep)
    sections["Missing cells"] = _missing(sweep)
    sections["Configuration"] = _configuration(sweep)
    outcomes = comparison_table(sweep) if compared else summaries.outcomes(sweep)
    top = _caution(sweep) + _table(outcomes) + markup.paragraph(_METHOD)
    top += markup.paragraph(" ".join(summaries.provenance(sweep)))
    kept = {name: body for name, body in sections.items() if body}
    return markup.document("comparison" if compared else "sweep", sweep.title, top, kept)


def plot_page(sweep: Table, found: Sequence[Panel]) -> str:
    """A page with just one plot."""
    top = _caution(sweep) + markup.gallery([_pictures(found, _MAX_CHOSEN)])
    sections = {"Missing cells": missing} if (missing := _missing(sweep)) else {}
    return markup.document("sweep", sweep.title, top + markup.paragraph(_METHOD), sections)


def comparison_panels(sweep: Table) -> list[Panel]:
    """Learning against rounds, airtime and energy at the job's own SNR; the mean's NMSE by SNR."""
    own = _at_own_snr(sweep)
    seeds = len(own.values("seed"))
    title = f"Mean of {seeds} seeds" if seeds > 1 else "One seed"
    title += f" at an SNR of {shown(own.rows[0][SNR])} dB" if SNR in own.keys else ""
    spent = [x for x in ("round", "airtime_s", "energy") if own.has(x) and own.has(own.score)]
    # Most of a band's width here is the seed's, which all schemes share. Differences have bands.
    found = [replace(panels(own, x)[0], title=title, bands=False) for x in spent]
    if sweep.has("mean_nmse_db"):
        found += panels(sweep, SNR if SNR in sweep.varied else "round", "mean_nmse_db")
    return found


def _at_own_snr(sweep: Table) -> Table:
    """The cells of a comparison that have the configuration's own SNR."""
    if SNR not in sweep.keys:
        return sweep
    return narrowed(sweep, {SNR: sweep.notes.get("snr_db", sweep.rows[0][SNR])})


def comparison_table(sweep: Table, costs: Sequence[str] = _COSTS) -> Listing:
    """What each scheme learned and spent at the job's own SNR, and its lead over the first."""
    own = _at_own_snr(sweep)
    rows = summaries.outcomes(own, (sweep.score, *own.users_metrics, "mean_nmse_db", *costs))
    first, *others = own.by(*own.keys).values()
    if others and own.has(sweep.score):
        leads = [summaries.mean_text(other, sweep.score, first) for other in others]
        for row, lead in zip(rows, [f"minus {rows[1][0]}", "", *leads], strict=True):
            row.insert(len(own.keys) + 2, lead)
    return rows


def _any_sweep(sweep: Table) -> dict[str, str]:
    if not sweep.has(sweep.score):
        return {}
    metrics = [sweep.score, *sweep.users_metrics, *filter(sweep.has, ("mean_nmse_db", "nmse_db"))]
    learning = [("round", y) for y in metrics]
    learning += [("airtime_s", sweep.score)] * sweep.has("airtime_s")
    sections = {"Rounds": markup.gallery(_pictures(panels(sweep, x, y)) for x, y in learning)}
    for key in independent(sweep, sweep.varied, []):
        pictures = markup.gallery(_pictures(panels(sweep, key, y)) for y in metrics)
        sections[f"By {key}"] = pictures + _differences(sweep, key)
    return sections


def _comparison(sweep: Table) -> dict[str, str]:
    order = list(map(shown, sweep.values("scheme")))
    found = comparison_panels(sweep)
    if SNR in sweep.varied and sweep.has(sweep.score):
        found += [replace(panel, bands=False) for panel in panels(sweep, SNR)]
        found += panels(sweep, SNR, against=order[0]) if order[1:] else []
    needs = [[str(name), str(text)] for name, text in mapping(sweep.notes["schemes"]).items()]
    refused = [[str(name), str(why)] for name, why in mapping(sweep.notes.get("refused")).items()]
    return {
        "Curves": markup.gallery(_picture(panel, style.looks(order)) for panel in found),
        "What each scheme needs": markup.table([["scheme", "needs"], *needs])
        + (markup.table([["left out", "why"], *refused]) if refused else ""),
        "Differences": _differences(sweep, "scheme"),
    }


def _pictures(found: Sequence[Panel], limit: int = _MAX_PANELS) -> str:
    looks, more = looks_for(found), len(found) - limit
    note = f" {more} more such plots are left out; choose one with --where." * (more > 0)
    return "\n".join(_picture(panel, looks, note) for panel in found[:limit] if panel.curves)


def _picture(panel: Panel, looks: dict[str, style.Look], note: str = "") -> str:
    along = {"round": "rounds", "airtime_s": "airtime", SNR: "SNR"}.get(panel.x, panel.x)
    rule = "After the last round." if panel.y.last else "Averaged over the rounds."
    name, caption = panel.y.name, "" if panel.x in PROGRESS else rule
    if panel.against is not None:
        name, caption = f"{name}: difference", f"{caption} Paired by seed."
    svg = style.render(draw([panel], looks=looks_for([panel]) | looks), "svg")
    return markup.picture(f"{name} against {along}", svg, caption + note, name=panel.title)


def _differences(sweep: Table, key: str) -> str:
    table = summaries.differences(sweep, key)
    note = (
        f"Differences from {key} = {shown(sweep.rows[0][key])}, paired by seed: one seed "
        "gives both the same data and starting weights. An interval that holds 0 shows no winner."
    )
    return markup.paragraph(note) + _table(table) if table[1:] else ""


def _caution(sweep: Table) -> str:
    failed = sum(cell["error"] is not None for cell in sweep.cells.rows)
    waiting = len(sweep.cells.rows) - len(sweep.finished) - failed
    counts = [f"{failed} failed"] * bool(failed) + [f"{waiting} not run yet"] * bool(waiting)
    words = (
        f"Of {len(sweep.cells.rows)} cell(s): {' and '.join(counts)}. A cross marks each mean that "
        "lacks a seed. They are listed under Missing cells."
    )
    return markup.paragraph(words, "caution") if counts else ""


def _missing(sweep: Table) -> str:
    keys = [*sweep.keys, "seed"]
    missing = sorted(sweep.cells.where(round=None).rows, key=lambda cell: not cell["error"])
    rows = [[*(shown(own[key]) for key in keys), own["error"] or "not run yet"] for own in missing]
    return _table([[*keys, "why"], *rows]) if rows else ""


def _configuration(sweep: Table) -> str:
    if not sweep.finished:
        return ""
    settings = [settings_of(cell["config"]) for cell in sweep.finished]
    results, varied = [cell["result"] for cell in sweep.finished], differing(settings)
    shared = [[key, value] for key, value in settings[0].items() if key not in varied]
    main = ("devices", "antennas", "rounds", "link", "csi", "batch", "model", "learning.partition")
    facts = [row for row in shared if row[0] in main]
    for key in ("data", "versions"):
        facts += [[key, text] for text in dict.fromkeys(in_words(own.get(key)) for own in results)]
    every = markup.table([["key", "value"], *shared])
    details = f"<details><summary>Every key that all cells share</summary>{every}</details>"
    return _table([["key", "value"], *facts]) + details


def _table(listing: Listing) -> str:
    more = len(listing) - 1 - _MAX_ROWS
    note = markup.paragraph(f"{more:,} more rows are left out; results.csv has every cell.")
    return markup.table(listing[: _MAX_ROWS + 1]) + note * (more > 0)
