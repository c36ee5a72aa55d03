"""The report of one run or several. It has no script and loads nothing."""

from collections.abc import Callable, Iterator, Sequence

from testbed.report import facts, markup
from testbed.report.charts import SECTIONS, Chart, picture
from testbed.report.markup import text
from testbed.report.series import Series, differing, series_of
from testbed.runs.reading import StoredRun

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
    return markup.document(
        "report", title, "\n".join([*_cautions(runs), _outcomes(runs)]), sections
    )


def _cautions(runs: Sequence[Series]) -> Iterator[str]:
    for run in runs:
        if caution := facts.caution(run):
            yield f'<p class="caution">{_name(run)} {text(caution)}</p>'


def _outcomes(runs: Sequence[Series]) -> str:
    found = [facts.outcome(run) for run in runs]
    shown = [key for key in found[0] if any(own[key] != facts.NONE for own in found)]
    heading = "".join(f"<th>{name}</th>" for name in ("Run", *shown))
    rows = "".join(
        f"<tr><th>{_name(run)}</th>{''.join(f'<td>{text(own[k])}</td>' for k in shown)}</tr>\n"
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
            cells = "".join(f"<td>{text(own.get(key, facts.NONE))}</td>" for own in found)
        else:
            cells = f'<td colspan="{len(runs)}">{text(found[0][key])}</td>'
        rows.append(f'<tr><th scope="row">{text(key)}</th>{cells}</tr>')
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
            missing.append(f"<li>{text(chart.title)}: {text(why)}.</li>")
    absent = f'<div class="missing">Not shown<ul>{"".join(missing)}</ul></div>' if missing else ""
    return markup.gallery(shown) + absent


def _figure(chart: Chart, svg: bytes, run: Series | None) -> str:
    named = (_name(run), run.label) if run else ()
    return markup.figure(chart.title, svg, chart.caption, *named)


def _name(run: Series) -> str:
    return f'<span class="run"><i style="background:{run.colour}"></i>{text(run.label)}</span>'
