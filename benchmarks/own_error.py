"""How near a round's estimate of its own error comes to the true one, on radios.

    python -m benchmarks.own_error [--presets impaired pluto-harsh] [--rounds 6] [--seed 1]

Each receiver and scheme trains at three SNRs. A cell has the median, the lowest and the highest
difference of a round, estimate less truth, in the NMSE of the mean. The exit status is 1 if `lmmse`
or `aircomp` is more than 3 dB off.
"""

import argparse
import sys
from collections.abc import Sequence
from statistics import median

from benchmarks.tables import heading, row, verdict
from testbed.config import load_config
from testbed.training import run

MARGIN_DB = 3.0
SNRS_DB = (10, 20, 30)
_COHERENT = ["radio.shared_clock=true"]
METHODS = {
    **{name: [f"receiver={name}"] for name in ("lmmse", "mrc", "cs", "cs_paper", "lowrank")},
    **{name: [f"scheme={name}", *_COHERENT] for name in ("aircomp", "truncated")},
    **{name: [f"scheme={name}"] for name in ("blind", "energy")},
}


def differences_db(preset: str, keys: Sequence[str]) -> list[float]:
    """One for each round that reached the model, at each SNR."""
    configs = (load_config(preset, [*keys, f"impairments.snr_db={snr}"]) for snr in SNRS_DB)
    lines = [line for config in configs for line in run(config, None) if line["heard"]]
    return [line["estimated_mean_nmse_db"] - line["mean_nmse_db"] for line in lines]


def main(argv: Sequence[str] | None = None) -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(description=main.__doc__)
    parser.add_argument("--presets", nargs="+", default=["impaired", "pluto-harsh"])
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--seed", type=int, default=1)
    args, met = parser.parse_args(argv), True
    heading("estimate less truth, dB", *(f"`{preset}`" for preset in args.presets))
    for name, keys in METHODS.items():
        keys = [*keys, f"rounds={args.rounds}", f"seed={args.seed}"]
        found = [differences_db(preset, keys) for preset in args.presets]
        cells = (f"{median(own):+z.1f} ({min(own):+z.1f} to {max(own):+z.1f})" for own in found)
        row(f"`{name}`", *cells)
        if name in ("lmmse", "aircomp"):
            met &= all(abs(each) <= MARGIN_DB for own in found for each in own)
    target = f"{MARGIN_DB:g} dB for `lmmse` and `aircomp`. The radios were simulated or emulated"
    return 0 if verdict(met, target) else 1


if __name__ == "__main__":
    sys.exit(main())
