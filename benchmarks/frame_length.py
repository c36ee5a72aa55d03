"""What the harsh bench's crystals cost at each carrier, by the length of the frame.

    python -m benchmarks.frame_length [--seeds 0 1 2] [--rounds 10] [--set KEY=VALUE ...]

The bench is `impaired` with `sync.kalman`. A cost is the rise of the devices' NMSE over that of
steady crystals and frames of full length. The exit status is 1 if the lab guide's rule for the
frame's length costs more than 3 dB.
"""

import argparse
import sys
from collections.abc import Sequence

from benchmarks.tables import heading, row, verdict
from testbed.config import Config, load_config
from testbed.links.iq.diagnosis import steady_symbols
from testbed.report.metrics import mean_power_db
from testbed.training import run

MARGIN_DB = 3.0
CARRIERS_HZ = (915e6, 2450e6)


def measure(configs: Sequence[Config]) -> tuple[float, float]:
    """The NMSE in dB, where a lost round counts as 0, and the airtime of a round after ranging."""
    lines = [line for config in configs for line in run(config, None)[1:]]
    airtime_s = sum(line["airtime_s"] for line in lines) / len(lines)
    return mean_power_db(line["nmse_db"] or 0.0 for line in lines), airtime_s


def main(argv: Sequence[str] | None = None) -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(description=main.__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args, met = parser.parse_args(argv), True

    def configs(*keys: str) -> list[Config]:
        common = ["sync.kalman=true", f"rounds={args.rounds + 1}", *keys, *args.set]
        return [load_config("impaired", [*common, f"seed={seed}"]) for seed in args.seeds]

    heading("carrier, MHz", "`frame.max_symbols`", "NMSE, dB", "cost, dB", "airtime, ms")
    for carrier_hz in CARRIERS_HZ:
        steady = configs(f"radio.carrier_hz={carrier_hz}")
        steady_db, rule = measure(steady)[0], steady_symbols(steady[0])
        for symbols in sorted({steady[0].frame.max_symbols, rule}, reverse=True):
            keys = f"radio.carrier_hz={carrier_hz}", f"frame.max_symbols={symbols}"
            nmse_db, airtime_s = measure(configs(*keys, "impairments.allan_deviation=5e-10"))
            cost_db = nmse_db - steady_db
            met &= symbols != rule or cost_db <= MARGIN_DB
            figures = f"{nmse_db:.1f}", f"{cost_db:+.1f}", f"{1e3 * airtime_s:.0f}"
            row(f"{carrier_hz / 1e6:g}", symbols, *figures)
    return 0 if verdict(met, f"{MARGIN_DB:g} dB under the rule. The radios were simulated") else 1


if __name__ == "__main__":
    sys.exit(main())
