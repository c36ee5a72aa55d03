"""Running the doctor's checks on a bench, and printing what they find."""

import contextlib
import logging
import shlex
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from testbed.config import Config
from testbed.pluto.doctor.checks import examine
from testbed.pluto.doctor.survey import Survey
from testbed.pluto.doctor.twin import channels_path, check_free, write_twin
from testbed.pluto.emulator.process import start_bench
from testbed.pluto.library import versions
from testbed.radios.pauses import short_pauses


def run_doctor(config: Config, only: Sequence[str], twin: Path | None) -> bool:
    """As `Driver.run_doctor`. With a `twin`, write an emulated copy of the bench to that file."""
    if twin:
        check_free(twin)
    print(versions())
    for warning in config.warnings():
        print(f"warning: {warning}")
    tally: Counter[str] = Counter()
    survey = Survey()
    with contextlib.ExitStack() as stack:
        bench = stack.enter_context(start_bench(config)).config if config.on_emulator else config
        # The findings sum up what the streams would log, on a bad bench many times a second.
        streams = logging.getLogger("testbed.pluto")
        stack.callback(streams.setLevel, streams.level)
        streams.setLevel(logging.ERROR)
        stack.enter_context(short_pauses())  # as in a run's processes
        for found in stack.enter_context(contextlib.closing(examine(bench, only, survey))):
            tally[found.status] += 1
            print(f"{found.status:5} {found.subject:22} {found.check:11} {found.text}", flush=True)
            if found.remedy:
                print(f"{'':5} -> {found.remedy}")
    print(f"{tally['ok']} passed, {tally['warn']} with a warning, {tally['FAIL']} failed")
    if twin:
        write_twin(twin, config, survey)
        command = shlex.join(["airgrad", "run", str(twin)])
        print(f"Wrote {twin} and {channels_path(twin)}; try `{command}`")
    return not tally["FAIL"]
