"""The report of a sweep: one page, which has no script and loads nothing."""

from collections.abc import Sequence
from dataclasses import replace

from testbed.report import markup, style
from testbed.report.quantities import PROGRESS
from testbed.report.series import differing, leaves, mapping
from testbed.study import summaries
from testbed.study.curves import Panel, independent, narrowed, panels, shown
from testbed.study.figures import draw
from testbed.study.reading import StoredSweep, grouped

SNR = "channel.snr_db"

_INCHES = (4.6, 3.1)
_MAX_PANELS = 4  # of one figure
_MAX_CHOSEN = 48  # of a figure that the user chose
_MAX_ROWS = 300
_COSTS = ("airtime_s", "energy", "power_db", "papr_db", "side_bytes")
_METHOD = (
    "Means over the seeds. ±, bands and bars are 95% confidence intervals (Student's t). "
    "Accuracy and loss are those after the last round, and the other figures means over the rounds."
)


def sweep_page(sweep: StoredSweep) -> str:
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


def figure_page(sweep: StoredSweep, found: Sequence[Panel]) -> str:
    """A page with just one figure."""
    top = _caution(sweep) + markup.gallery([_pictures(found, _MAX_CHOSEN)])
    sections = {"Missing cells": missing} if (missing := _missing(sweep)) else {}
    return markup.document("sweep", sweep.title, top + markup.paragraph(_METHOD), sections)


def comparison_panels(sweep: StoredSweep) -> list[Panel]:
    """Learning against rounds, airtime and energy at the job's own SNR; the mean's NMSE by SNR."""
    own = _at_own_snr(sweep)
    seeds = len(grouped(own.cells, ["seed"]))
    title = f"Mean of {seeds} seeds" if seeds > 1 else "One seed"
    title += f" at an SNR of {shown(own.cells[0].values[SNR])} dB" if SNR in own.keys else ""
    spent = [x for x in ("round", "airtime_s", "energy") if own.has(x) and own.has(own.score)]
    # Most of a band's width here is the seed's, which all schemes share. Differences have bands.
    found = [replace(panels(own, x)[0], title=title, bands=False) for x in spent]
    if sweep.has("mean_nmse_db"):
        found += panels(sweep, SNR if SNR in sweep.varied else "round", "mean_nmse_db")
    return found


def _at_own_snr(sweep: StoredSweep) -> StoredSweep:
    """The cells of a comparison that have the configuration's own SNR."""
    if SNR not in sweep.keys:
        return sweep
    return narrowed(sweep, {SNR: sweep.notes.get("snr_db", sweep.cells[0].values[SNR])})


def comparison_table(sweep: StoredSweep, costs: Sequence[str] = _COSTS) -> summaries.Table:
    """What each scheme learned and spent at the job's own SNR, and its lead over the first."""
    own = _at_own_snr(sweep)
    heading, rows = summaries.outcomes(own, (sweep.score, "metric", "mean_nmse_db", *costs))
    first, *others = grouped(own.cells, own.keys).values()
    if others and own.has(sweep.score):
        leads = [summaries.text(cells, sweep.score, first) for cells in others]
        for row, lead in zip([heading, *rows], [f"minus {rows[0][0]}", "", *leads], strict=True):
            row.insert(len(own.keys) + 2, lead)
    return heading, rows


def _any_sweep(sweep: StoredSweep) -> dict[str, str]:
    if not sweep.has(sweep.score):
        return {}
    figures = [sweep.score, *filter(sweep.has, ("metric", "mean_nmse_db", "nmse_db"))]
    learning = [("round", y) for y in figures]
    learning += [("airtime_s", sweep.score)] * sweep.has("airtime_s")
    sections = {"Rounds": markup.gallery(_pictures(panels(sweep, x, y)) for x, y in learning)}
    for key in independent(sweep.cells, sweep.varied, []):
        pictures = markup.gallery(_pictures(panels(sweep, key, y)) for y in figures)
        sections[f"By {key}"] = pictures + _differences(sweep, key)
    return sections


def _comparison(sweep: StoredSweep) -> dict[str, str]:
    order = [shown(name) for (name,) in grouped(sweep.cells, ["scheme"])]
    found = comparison_panels(sweep)
    if SNR in sweep.varied and sweep.has(sweep.score):
        found += [replace(panel, bands=False) for panel in panels(sweep, SNR)]
        found += panels(sweep, SNR, against=order[0]) if order[1:] else []
    needs = [[str(name), str(text)] for name, text in mapping(sweep.notes["schemes"]).items()]
    refused = [[str(name), str(why)] for name, why in mapping(sweep.notes.get("refused")).items()]
    return {
        "Curves": markup.gallery(_picture(panel, order) for panel in found),
        "What each scheme needs": markup.table(["scheme", "needs"], needs)
        + (markup.table(["left out", "why"], refused) if refused else ""),
        "Differences": _differences(sweep, "scheme"),
    }


def _pictures(found: Sequence[Panel], limit: int = _MAX_PANELS) -> str:
    order = list(dict.fromkeys(curve.label for panel in found for curve in panel.curves))
    more = len(found) - limit
    note = f" {more} more such plots are left out; choose one with --where." * (more > 0)
    return "\n".join(_picture(panel, order, note) for panel in found[:limit] if panel.curves)


def _picture(panel: Panel, order: Sequence[str], note: str = "") -> str:
    quantity = panel.y
    along = {"round": "rounds", "airtime_s": "airtime", SNR: "SNR"}.get(panel.x, panel.x)
    caption = "" if panel.x in PROGRESS else f"{quantity.rule.capitalize()}."
    name = quantity.name
    if panel.against is not None:
        name, caption = f"{name}: difference", f"{caption} Paired by seed."
    svg = style.render(draw([panel], _INCHES, order=order), "svg")
    return markup.figure(f"{name} against {along}", svg, caption + note, name=panel.title)


def _differences(sweep: StoredSweep, key: str) -> str:
    table = summaries.differences(sweep, key)
    note = (
        f"Differences from {key} = {shown(sweep.cells[0].values[key])}, paired by seed: one seed "
        "gives both the same data and starting weights. An interval that holds 0 shows no winner."
    )
    return markup.paragraph(note) + _table(table) if table[1] else ""


def _caution(sweep: StoredSweep) -> str:
    failed = sum(cell.error is not None for cell in sweep.cells)
    waiting = sum(not cell.rounds for cell in sweep.cells) - failed
    counts = [f"{failed} failed"] * bool(failed) + [f"{waiting} not run yet"] * bool(waiting)
    words = (
        f"Of {len(sweep.cells)} cell(s): {' and '.join(counts)}. A cross marks each mean that "
        "lacks a seed. They are listed under Missing cells."
    )
    return markup.paragraph(words, "caution") if counts else ""


def _missing(sweep: StoredSweep) -> str:
    keys = [*sweep.keys, "seed"]
    missing = sorted((c for c in sweep.cells if not c.rounds), key=lambda cell: not cell.error)
    rows = [[*map(shown, cell.set_up(keys)), cell.error or "not run yet"] for cell in missing]
    return _table(([*keys, "why"], rows)) if rows else ""


def _configuration(sweep: StoredSweep) -> str:
    finished = [cell for cell in sweep.cells if cell.rounds]
    if not finished:
        return ""
    settings = [dict(leaves(cell.config)) for cell in finished]
    varied = differing(settings)
    shared = [[key, value] for key, value in settings[0].items() if key not in varied]
    main = ("devices", "antennas", "rounds", "link", "csi", "batch", "model", "learning.partition")
    facts = [row for row in shared if row[0] in main]
    facts += [["data", data] for data in dict.fromkeys(str(c.result.get("data")) for c in finished)]
    versions = (mapping(cell.result.get("versions")).items() for cell in finished)
    listed = dict.fromkeys(", ".join(f"{name} {at}" for name, at in own) for own in versions)
    return (
        _table((["key", "value"], facts + [["versions", text] for text in listed]))
        + "<details><summary>Every key that all cells share</summary>"
        + markup.table(["key", "value"], shared)
        + "</details>"
    )


def _table(table: summaries.Table) -> str:
    more = len(table[1]) - _MAX_ROWS
    note = markup.paragraph(f"{more:,} more rows are left out; results.csv has every cell.")
    return markup.table(table[0], table[1][:_MAX_ROWS]) + note * (more > 0)
