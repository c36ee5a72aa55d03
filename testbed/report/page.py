"""The HTML page. It has no script and loads nothing, and every text in it goes through `_text`."""

import base64
import html
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from testbed.report import facts
from testbed.report.charts import SECTIONS, Chart, picture
from testbed.report.series import Series, differing, printable, series_of
from testbed.runs.reading import StoredRun

# Also how `airgrad report` knows a file of its own, which it may replace.
START = '<!doctype html>\n<html lang="en" data-airgrad-report="1">\n'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = Path(__file__).with_name("page.css")

Facts = Callable[[Series], dict[str, str]]


def page(stored: Sequence[StoredRun]) -> str:
    """One self-contained page for a run, or for a comparison of several."""
    runs = series_of(stored)
    title = runs[0].label if len(runs) == 1 else f"{len(runs)} runs compared"
    tables = {"Link": facts.faults, "Cost": facts.costs}
    sections = {"Real and simulated": _table(runs, facts.reality)}
    for name, charts in SECTIONS.items():
        sections[name] = _charts(charts, runs) + (
            _table(runs, tables[name]) if name in tables else ""
        )
    sections["Configuration"] = _configuration(runs)
    parts = [
        f'{START}<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{_text(title)} · airgrad</title>",
        f"<style>\n{_STYLE.read_text()}</style>",
        f"<header><p>airgrad report</p><h1>{_text(title)}</h1><nav>",
        *(f'<a href="#{_slug(name)}">{name}</a>' for name in sections),
        "</nav></header><main>",
        *_cautions(runs),
        _outcomes(runs),
        *(
            f'<section id="{_slug(name)}"><h2>{name}</h2>\n{body}</section>'
            for name, body in sections.items()
        ),
        "</main></html>\n",
    ]
    return "\n".join(parts)


def _cautions(runs: Sequence[Series]) -> Iterator[str]:
    for run in runs:
        if caution := facts.caution(run):
            yield f'<p class="caution">{_name(run)} {_text(caution)}</p>'


def _outcomes(runs: Sequence[Series]) -> str:
    found = [facts.outcome(run) for run in runs]
    heading = "".join(f"<th>{name}</th>" for name in ("Run", *found[0]))
    rows = "".join(
        f"<tr><th>{_name(run)}</th>{''.join(f'<td>{_text(v)}</td>' for v in own.values())}</tr>\n"
        for run, own in zip(runs, found, strict=True)
    )
    return f'<div class="scroll"><table class="outcome"><tr>{heading}</tr>\n{rows}</table></div>'


def _table(runs: Sequence[Series], read: Facts) -> str:
    """A column for each run. What all runs share is written once."""
    found = [read(run) for run in runs]
    varied, rows = differing(found), []
    if varied:
        rows.append(f"<tr><td></td>{''.join(f'<th>{_name(run)}</th>' for run in runs)}</tr>")
    for key in dict.fromkeys(key for own in found for key in own):
        if key in varied:
            cells = "".join(f"<td>{_text(own.get(key, facts.NONE))}</td>" for own in found)
        else:
            cells = f'<td colspan="{len(runs)}">{_text(found[0][key])}</td>'
        rows.append(f'<tr><th scope="row">{_text(key)}</th>{cells}</tr>')
    return '<div class="scroll"><table>\n' + "\n".join(rows) + "</table></div>\n"


def _configuration(runs: Sequence[Series]) -> str:
    varied = differing([run.settings for run in runs])

    def changed(run: Series) -> dict[str, str]:
        return {key: value for key, value in run.settings.items() if key in varied}

    return (
        _table(runs, lambda run: changed(run) | facts.origin(run))
        + "<details><summary>Every key</summary>"
        + _table(runs, lambda run: run.settings)
        + "</details>"
    )


def _charts(charts: Sequence[Chart], runs: Sequence[Series]) -> str:
    shown, missing = [], []
    for chart in charts:
        groups = [[run] for run in runs] if chart.each else [list(runs)]
        drawn = [(picture(chart, group, len(group) > 1), group[0]) for group in groups]
        named = chart.each and len(runs) > 1
        figures = [_figure(chart, svg, run if named else None) for svg, run in drawn if svg]
        shown += figures
        if not figures:
            why = chart.why_missing if any(run.rounds.size for run in runs) else "no round is done"
            missing.append(f"<li>{_text(chart.title)}: {_text(why)}.</li>")
    absent = f'<div class="missing">Not shown<ul>{"".join(missing)}</ul></div>' if missing else ""
    return '<div class="charts">\n' + "\n".join(shown) + f"</div>\n{absent}"


def _figure(chart: Chart, svg: bytes, run: Series | None) -> str:
    # As an image, an SVG can run nothing, and its ids cannot clash with another's.
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    file = _slug(f"{chart.title} {run.label if run else ''}")
    return (
        f"<figure><h3>{_text(chart.title)} {_name(run) if run else ''}"
        f'<a download="{file}.svg" href="{source}">SVG</a></h3>'
        f'<img alt="{_text(chart.title)}" src="{source}">'
        f"<figcaption>{_text(chart.caption)}</figcaption></figure>"
    )


def _name(run: Series) -> str:
    return f'<span class="run"><i style="background:{run.colour}"></i>{_text(run.label)}</span>'


def _slug(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")


def _text(text: str) -> str:
    return "<br>".join(html.escape(printable(line)) for line in text.split("\n"))
