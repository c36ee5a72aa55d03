"""The few lines that close a run."""

import shlex
from pathlib import Path
from statistics import fmean
from typing import Any

from testbed.config import Config
from testbed.config.conditions import unmet
from testbed.runs import contents
from testbed.runs.reading import read_lines, read_meta, recorded_frames


def summary(config: Config, path: Path) -> str:
    """What came out of a finished run, and what in it was real and what was simulated."""
    meta = read_meta(path)
    kept = ("accuracy", "loss", "metric", "nmse_db", "mean_nmse_db", "seconds", "airtime_s")
    lines: list[dict[str, Any]] = [
        {key: line.get(key) for key in kept} | {"missed": len(line["left_out"])}
        for line in read_lines(path / contents.ROUNDS)
    ]
    provenance, missed = meta["provenance"], sum(line["missed"] for line in lines)
    rows = {
        "Set-up": f"{config.devices} devices, {config.antennas} antennas, link {config.link}, "
        f"{method(config)}, CSI {config.csi}, {provenance['access']} access",
        **_learnt(config, lines[-1], f"after {len(lines)} round(s)"),
        "Mean NMSE": _nmse(lines, "mean_nmse_db", "the mean") or _no_nmse(config),
        "NMSE": _nmse(lines, "nmse_db", "the devices' gradients"),
        "Time": f"{sum(line['seconds'] for line in lines):.1f} s in rounds, "
        f"{sum(line['airtime_s'] for line in lines):.3g} s of airtime",
        "Left out": f"{missed} gradient(s); {path / contents.LOG} says why" if missed else "",
        "Data": meta["data"],
        "Real": "; ".join(provenance["real"]) or "nothing of the link",
        "Simulated": "; ".join(provenance["simulated"]) or "nothing",
        "Resuming": _needs_objects(meta.get("objects")),
        "Recorded": _recorded(path) if meta["recorded"] else "",
        "Folder": f"{path} (plot it: airgrad report {shlex.quote(str(path))})",
    }
    return "\n".join(f"{name:<10} {text}" for name, text in rows.items() if text)


def method(config: Config) -> str:
    """The key that says how the gradients were recovered, and its value."""
    return f"scheme {config.scheme}" if unmet(config, "receiver") else f"receiver {config.receiver}"


def _learnt(config: Config, last: dict[str, Any], when: str) -> dict[str, str]:
    if last["accuracy"] is None:
        rows = {"Loss": f"{figure(last['loss'])} {when}, {config.learning.loss} on the test set"}
    else:
        rows = {"Accuracy": f"{last['accuracy']:.1%} {when}"}
    if config.learning.metric:
        rows["Metric"] = f"{figure(last['metric'])}, {config.learning.metric} on the test set"
    return rows


def figure(value: float | None) -> str:
    """A loss or a metric, which may be of any size. rounds.jsonl has null for NaN and infinity."""
    return "not finite" if value is None else f"{value:.4g}"


def _recorded(path: Path) -> str:
    size = sum(file.stat().st_size for file in (path / contents.RECORDINGS).glob("*"))
    return (
        f"{len(recorded_frames(path))} round(s), {size / 1e6:,.1f} MB "
        f"(decode them again: airgrad replay {shlex.quote(str(path))} --set receiver=NAME)"
    )


def _nmse(lines: list[dict[str, Any]], key: str, of: str) -> str:
    values = [line[key] for line in lines if line[key] is not None]
    return (
        f"{fmean(values):.1f} dB on average, {values[-1]:.1f} dB at the end, of {of}"
        if values
        else ""
    )


def _no_nmse(config: Config) -> str:
    return (
        "none: the gradients were error-free" if unmet(config, "network.score") else "not measured"
    )


def _needs_objects(objects: dict[str, str] | None) -> str:
    return f"only from Python, with the object(s) for {', '.join(objects)}" if objects else ""
