"""What a run tells its user: its progress, as a bar or as plain lines, and its closing summary."""

import shlex
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from fl.wording import listed
from testbed.config import Config
from testbed.config.conditions import unmet
from testbed.errors import WARNING
from testbed.report.metrics import MARKS, footnotes, mean_power_db
from testbed.runs import contents
from testbed.runs.reading import read_lines, read_meta, recorded_frames

_PLAIN_LINES = 100  # at most this many for a whole run


def in_notebook() -> bool:
    """Whether this runs in a Jupyter kernel, which having imported one does not show."""
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def say(message: str) -> None:
    """To standard error, above any progress bar."""
    tqdm.write(message, sys.stderr)


def is_watched() -> bool:
    """Whether a progress bar would be seen: on a terminal, or in a notebook."""
    return sys.stderr.isatty() or in_notebook()


class Progress:
    """Writes to standard error, so that standard output holds only the closing summary."""

    def __init__(self, shown: bool, rounds: int, learns: bool = True) -> None:
        self._shown, self._rounds, self._learns = shown, rounds, learns
        self._bar: tqdm[Any] | None = None
        self._warned: set[str] = set()

    def say(self, message: str) -> None:
        if self._shown:
            say(message)

    def warn(self, texts: Iterable[str]) -> list[str]:
        """Show each warning once, as Python's if nothing is shown. Returns lines for the log."""
        new = [text for text in dict.fromkeys(texts) if text not in self._warned]
        self._warned.update(new)
        for text in new:
            self.say(WARNING + text) if self._shown else warnings.warn(text, stacklevel=2)
        return [WARNING + text for text in new]

    def start(self, done: int) -> None:
        if self._shown and is_watched():
            self._bar = tqdm(total=self._rounds, initial=done, unit="round", dynamic_ncols=True)

    def advance(self, line: dict[str, Any]) -> None:
        accuracy = line["accuracy"]
        text = f"loss {_number(line['loss'])}" if accuracy is None else f"accuracy {accuracy:.1%}"
        if line.get("tested") is False:
            text = f"training loss {_number(line['train_loss'])}"
        elif metrics := _metrics(line):
            text += f", metric {metrics}"
        text = f"{text}, " * self._learns + f"NMSE of the mean {decibels(line['mean_nmse_db'])}"
        if line["nmse_db"] is not None:
            text += f", of the devices {decibels(line['nmse_db'])}"
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update()
        elif (self._rounds - line["round"]) % -(-self._rounds // _PLAIN_LINES) == 0:
            self.say(f"Round {line['round']}/{self._rounds}: {text}, {line['seconds']:.2f} s")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def decibels(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.1f} dB"


def summary(config: Config, path: Path) -> str:
    """What came out of a finished run, and what in it was real and what was simulated."""
    meta = read_meta(path)
    kept = ("nmse_db", "mean_nmse_db", "seconds", "airtime_s", "side_airtime_s")
    lines: list[dict[str, Any]] = []
    for last in read_lines(path / contents.ROUNDS):
        lines.append({key: last.get(key) for key in kept} | {"missed": len(last["left_out"])})
    provenance, missed = meta["provenance"], sum(line["missed"] for line in lines)
    method = "scheme" if unmet(config, "receiver") else "receiver"
    no_nmse = "none: the gradients were error-free" if unmet(config, "network.score") else None
    objects = ", ".join(meta.get("objects") or ())
    airtime_s, side_s = (sum(line[key] or 0 for line in lines) for key in kept[-2:])
    feedback = "with feedback and side information charged"
    if config.side_information == "free":
        feedback = (
            f"with free feedback and side information ({airtime_s + side_s:.3g} s if charged)"
        )
    rows = {
        "Set-up": f"{config.devices} devices, {config.antennas} antennas, link {config.link}, "
        f"{method} {config.value(method)}, CSI {config.csi}, {provenance['access']} access",
        **_learnt(config, last, f"after {len(lines)} round(s)"),
        "Mean NMSE": _nmse(lines, "mean_nmse_db", "the mean") or no_nmse or "not measured",
        "NMSE": _nmse(lines, "nmse_db", "the devices' gradients"),
        "Time": f"{sum(line['seconds'] for line in lines):.1f} s in rounds, "
        f"{airtime_s:.3g} s of airtime {feedback}",
        "Weights": _weights(last),
        "Marked": " ".join(footnotes("".join(MARKS[key] for key in MARKS if last.get(key)))),
        "Left out": f"{missed} gradient(s); {path / contents.LOG} says why" if missed else "",
        "Data": meta["data"],
        "Real": "; ".join(provenance["real"]) or "nothing of the link",
        "Simulated": "; ".join(provenance["simulated"]) or "nothing",
        "Resuming": f"only from Python, with the object(s) for {objects}" if objects else "",
        "Recorded": _recorded(path) if meta["recorded"] else "",
        "Folder": f"{path} (plot it: airgrad report {shlex.quote(str(path))})",
    }
    return "\n".join(f"{name:<10} {text}" for name, text in rows.items() if text)


def _learnt(config: Config, last: dict[str, Any], when: str) -> dict[str, str]:
    if not config.learns:
        return {}
    if last["accuracy"] is None:
        rows = {"Loss": f"{_number(last['loss'])} {when}, {config.learning.loss} on the test set"}
    else:
        rows = {"Accuracy": f"{last['accuracy']:.1%} {when}"}
    if config.learning.metric:
        rows["Metric"] = f"{_metrics(last)}, {config.learning.metric} on the test set"
    return rows


def _weights(last: dict[str, Any]) -> str:
    weights = [last.get("effective_weights", {}).get(str(device), 1) for device in last["heard"]]
    if set(weights) <= {1}:
        return ""
    return f"effective ones from {min(weights):.2f} to {max(weights):.2f} in the last round"


def _metrics(line: dict[str, Any]) -> str:
    """The value of the user's metric, or the first few with their names."""
    own = [(key.partition("."), value) for key, value in line.items()]
    texts = (
        f"{name} {_number(value)}".strip() for (kind, _, name), value in own if kind == "metric"
    )
    return listed(texts, 4)


def _number(value: float | None) -> str:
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
    if not values:
        return ""
    mean_db = mean_power_db(values)
    return f"{mean_db:.1f} dB on average, {values[-1]:.1f} dB in the last round, of {of}"
