"""The command line and the verdict of a script that re-runs a published experiment."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from testbed.config import load_config
from testbed.config.loading import layers
from testbed.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VERDICTS = {True: "holds", False: "MISSED"}


class Reproduction:
    """Reads a script's options, prints its results beside the published ones, and saves its plot.

    description: for `--help`. Its first paragraph heads the results.
    radios: also take `--preset NAME` and `--set KEY=VALUE`, to run on another link at other sizes.
        The published figures are not judged then.
    """

    def __init__(
        self, description: str, *, radios: bool = False, argv: Sequence[str] | None = None
    ) -> None:
        parser = _parser(description, radios)
        args = parser.parse_args(argv)
        if args.out.suffix.lower() not in (".png", ".pdf", ".svg"):
            parser.error(f"--out is {args.out}; end the plot's name in .png, .pdf or .svg")
        self.quick: bool = args.quick
        """Whether to run the short form, which downloads nothing."""
        self.data: Path | None = args.data
        """The folder of the full run's data set, for the key `data`."""
        self.preset: dict[str, Any] | None = None
        """The configuration that `--preset` puts in place of the paper's link."""
        self._link = "The channel and the noise were simulated."
        try:
            self.keys = {k: v for each in layers(args.set) for k, v in each.data.items()}
            """The dotted keys of `--set`."""
            if args.preset:
                self._use(args.preset)
        except InputError as error:
            parser.error(str(error))
        self._title, self._out = " ".join(description.split("\n\n")[0].split()), args.out
        self._judged, self._missed = not (self.preset or self.keys), False
        self._rows = [("", "ours", "reference", "")]

    def compare(
        self, what: str, ours: str, reference: str, holds: object, *, required: bool = True
    ) -> None:
        """One row of the results. A claim that is known not to reproduce is not `required`."""
        verdict = _VERDICTS[bool(holds)] if required or holds else "does not reproduce"
        self._missed |= self._judged and required and not holds
        self._rows.append((what, ours, reference, verdict if self._judged else "other set-up"))

    def finish(self, figure: "Figure") -> NoReturn:
        """Print the results, save the plot, and exit: with 1 if a required claim was missed."""
        from testbed.report.style import save

        widths = [max(map(len, column)) for column in zip(*self._rows, strict=True)]
        print(self._title, end="\n\n")
        for row in self._rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
        save(figure, self._out)
        short = " This was the quick run." * self.quick
        print(f"\n{self._link}{short} The plot is in {self._out}.")
        sys.exit(int(self._missed))

    def _use(self, preset: str) -> None:
        self.preset, self._link = {"extends": preset}, f"The link was that of {preset}."
        if load_config(self.preset).on_emulator:
            self.preset["radio"] = {"shared_clock": True}  # as the papers' coherent schemes assume
            self._link = "The radios were emulated Plutos on one clock, not hardware."


def _parser(description: str, radios: bool) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, plot = parser.add_argument, Path(Path(sys.argv[0]).stem + ".png")
    add("--quick", action="store_true", help="a short run that needs no download")
    add("--data", type=Path, metavar="DIR", help="the full run's data set, if it has one")
    add("--out", type=Path, default=plot, metavar="FILE", help=f"the plot; by default {plot}")
    parser.set_defaults(preset=None, set=[])
    if radios:
        add("--preset", metavar="NAME", help="a preset or a file, in place of the paper's link")
        add("--set", action="append", metavar="KEY=VALUE", help="another size, such as devices=4")
    return parser
