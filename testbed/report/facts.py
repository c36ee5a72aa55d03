"""What the report says in words and numbers. All of it is plain text; the page escapes it."""

from collections import Counter
from typing import Any

import numpy as np

from testbed.report.series import Series, known_mean, mapping, number

NONE = "–"


def outcome(series: Series) -> dict[str, str]:
    """The figures that a comparison starts from."""
    settings, accuracy = series.settings, series.figure("accuracy")
    method = "receiver" if settings.get("scheme", "separate") == "separate" else "scheme"
    devices, antennas, link, name, csi = (
        settings.get(key, "?") for key in ("devices", "antennas", "link", method, "csi")
    )
    return {
        "Set-up": f"K = {devices}, M = {antennas}, link {link}, {method} {name}, CSI {csi}",
        "Rounds": f"{len(accuracy)} of {settings.get('rounds', '?')}",
        "Last accuracy": _text(_last(accuracy), "{:.1%}"),
        "Last loss": _text(_last(series.figure("loss")), "{:.4g}"),
        "Last metric": _text(_last(series.figure("metric")), "{:.4g}"),
        "Devices' NMSE": _text(known_mean(series.figure("nmse_db")), "{:.1f} dB"),
        "Mean's NMSE": _text(known_mean(series.figure("mean_nmse_db")), "{:.1f} dB"),
        "Mean SNR": _text(known_mean(series.figure("snr_db")), "{:z.1f} dB"),
        "Airtime": _text(_total(series.figure("airtime_s")), "{:.3g} s"),
        "Time": _text(_total(series.figure("seconds")), "{:,.1f} s"),
    }


def caution(series: Series) -> str | None:
    """Why this run's plots may end early."""
    meta = series.run.meta
    if meta.get("status") == "finished":
        return None
    state = {"failed": "failed", "interrupted": "was interrupted"}.get(
        str(meta.get("status")), "is still going, or was killed,"
    )
    cause = f" The cause: {meta['error']}" if meta.get("error") else ""
    return f"This run {state} after {len(series.rounds)} round(s).{cause}"


def reality(series: Series) -> dict[str, str]:
    """What was real and what was simulated, as the run recorded it."""
    meta = series.run.meta
    provenance = mapping(meta.get("provenance"))
    starts = (mapping(mapping(start).get("provenance")) for start in _items(meta.get("starts")))
    # A resumed run may have had other radios before.
    summaries = dict.fromkeys(_words(each.get("summary")) for each in (*starts, provenance))
    radios = [_words(radio) for radio in _items(provenance.get("radios"))]
    return {
        "In short": " ".join(text for text in summaries if text != NONE) or "Not recorded.",
        "Real": _words(provenance.get("real")),
        "Simulated": _words(provenance.get("simulated")),
        "Access": _words(provenance.get("access")),
        "Data": _words(meta.get("data")),
        "Radios": "\n".join(radios) or "none",
    }


def costs(series: Series) -> dict[str, str]:
    """The run's totals."""
    airtime_s = series.figure("airtime_s")
    pilots_s = _total(airtime_s * series.figure("pilot_share"))
    seconds = series.figure("seconds")
    seconds = seconds[np.isfinite(seconds)]
    return {
        "Median round": _text(1e3 * np.median(seconds) if seconds.size else np.nan, "{:,.0f} ms"),
        "Airtime a round": _text(1e3 * known_mean(airtime_s), "{:,.1f} ms"),
        "Pilots": _text(pilots_s / (_total(airtime_s) or np.nan), "{:.1%} of the airtime"),
        "A device's energy": _text(_total(series.figure("energy")), "{:.3g} budget·s in all"),
        "Power over the budget": _text(known_mean(series.figure("power_db")), "{:z.1f} dB"),
        "Peak-to-average ratio": _text(known_mean(series.figure("papr_db")), "{:.1f} dB"),
        "Side information": _text(known_mean(series.figure("side_bytes")), "{:,.0f} bytes a round"),
        "Control plane": _text(_total(series.figure("control_bytes")) / 1e6, "{:,.2f} MB in all"),
    }


def faults(series: Series) -> dict[str, str]:
    """What went wrong on the way."""
    dropped = {why: int(n.sum()) for why, n in series.groups("dropped_messages").items()}
    return {
        "Gradients left out": _counted(series.left_out()),
        "Messages dropped": _counted(Counter(dropped)),
        "Samples clipped": _text(_total(series.figure("clipped_samples")), "{:,.0f}"),
    }


def origin(series: Series) -> dict[str, str]:
    """What it takes to run this again."""
    meta = series.run.meta
    return {
        "Folder": series.run.path.absolute().name,
        "Started": _words(meta.get("created")),
        "Weights": _text(number(meta.get("weights")), "{:,.0f}"),
        "Versions": _words(meta.get("versions")),
    }


def _last(values: np.ndarray) -> float:
    return float(values[-1]) if len(values) else np.nan


def _total(values: np.ndarray) -> float:
    return float(np.nansum(values)) if np.isfinite(values).any() else np.nan


def _text(value: Any, template: str) -> str:
    return template.format(float(value)) if np.isfinite(value) else NONE


def _counted(counts: Counter[str]) -> str:
    return "\n".join(f"{count:,}: {why}" for why, count in counts.most_common(10)) or "none"


def _items(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {item}" for key, item in value.items()) or NONE
    if isinstance(value, list):
        return "; ".join(map(str, value)) or NONE
    return NONE if value is None else str(value)
