"""Every key of the schema against what runs do: idle ones change nothing, and the others matter."""

import numpy as np
import pytest
import torch

from testbed.config import Config, load_config
from testbed.config.conditions import CONDITIONS, unmet
from testbed.config.kinds import keys_of
from testbed.errors import InputError
from testbed.parts.kinds import SCHEMES
from testbed.training import run


def task():
    index = np.arange(240)
    inputs = (
        np.sin(np.outer(index + 1, np.arange(1, 25)) * 0.37) + np.eye(3).repeat(8, 1)[index % 3]
    )
    return (inputs[:180], index[:180] % 3), (inputs[180:], index[180:] % 3)


def linear():
    return torch.nn.Linear(24, 3)


def largest(outputs, targets):
    return outputs.max()


def halved(inputs):
    return inputs / 2


def own_optimiser(model, batches):
    for inputs, targets in batches:
        torch.nn.functional.cross_entropy(model(inputs), targets).backward()
    torch.optim.SGD(model.parameters(), 0.1).step()


# For each key a value that no set-up below has. A new key needs one, and a line in CONDITIONS
# unless it always applies. None where a small simulated run cannot try another value.
OTHER = {
    "": {
        **{"version": None, "devices": 5, "antennas": 3, "rounds": 3, "seed": 1, "link": "zmq"},
        **{"scheme": "blind", "options": None, "receiver": "mrc", "csi": "perfect", "batch": 3},
        **{"access": "sequential", "dataset": None, "data": None, "model": "mlp"},
        **{"allow_incoherent": True, "side_information": "charged"},
        **{"source": "gaussian", "source_options": None, "entries": 70},
        **{"compression": "projection", "compression_options": None},
    },
    "adversary": {"share": 0.5, "attack": "noise", "scale": 3},
    "downlink": {"snr_db": 10, "fading": True},
    "learning": {
        **{"partition": "iid", "alpha": 9, "samples": 5, "test_samples": 9, "image_pixels": 8},
        **{"optimiser": "sgd", "rate": 0.1, "momentum": 0.5, "local_steps": 3, "local_rate": 1},
        **{"participation": 0.5, "selection": "best-channel", "top_k": 0.2},
        **{"error_feedback": False, "loss": "mse", "metric": largest},
        **{"targets": "numbers", "target_column": "z", "device_column": "d", "micro_batch": 1},
        **{"input_columns": ["a"], "drop_columns": ["b"], "categorical_columns": "auto"},
        **{"partition_options": None, "selection_options": None},
        **{"algorithm": "fedavg", "algorithm_options": None, "test_every": 2, "accelerator": None},
        **{"schedule": "cosine", "schedule_options": None, "weight_decay": 0.1, "local_epochs": 2},
        **{"local_optimiser": "adam", "local_momentum": 0.5},
        **{"augment": halved, "augment_options": None, "validation": 0.3},
    },
    "channel": {
        **{"profile": "tdl-a", "taps": 3, "noise_power": 0.5, "delay_spread_s": 2e-7},
        **{"powers_db": [0, -3], "delays_s": [0, 1e-6], "k_factor_db": 5, "correlation": 0.5},
        **{"file": None, "variable": "h", "axes": ["delay"], "bins": "fft", "bandwidth_hz": 1e6},
        **{"normalise": "each-device", "min_energy": 0.5, "delay_variable": "t", "snr_db": 7},
        **{"unused_bins": [0], "doppler_hz": 3, "round_period_s": 0.1, "sounding_age_s": 0.01},
        **{"path_loss_db": 3, "cell_radius_m": 50, "min_distance_m": 30, "shadowing_db": 4},
        **{"reference_distance_m": 40, "path_loss_exponent": 2, "interferer_db": 3},
        **{"interferer_bandwidth_hz": 5e5, "interferer_offset_hz": 2e5, "interferer_duty": 0.1},
        **{"model": "awgn", "model_options": None},
    },
    "frame": {
        **{"fft_size": 64, "prefix": 24, "subcarriers": 28, "max_symbols": 1, "pilot_window": 5},
        **{"pilot_symbols": 8, "permute": False, "sign_flips": False},
    },
    "radio": {
        **{"carrier_hz": 433.9e6, "sample_rate_hz": 1e6, "transmitters": ["ip:127.0.0.1:1"]},
        **{"receivers": ["ip:127.0.0.1:2"], "simulated_devices": 1, "tx_gain_db": -20},
        **{"rx_gain_db": 20, "bandwidth_hz": 1e6, "buffer_s": 0.01, "kernel_buffers": 8},
        **{"lead_s": 0.6, "emulate": True, "capture_buffers": 8, "adaptive_lead": True},
        **{"shared_clock": True},
    },
    "impairments": {
        **{"enabled": True, "ideal_clocks": True, "channels_per_radio": 1, "crystal_ppm": 5},
        **{"wander_ppm": 1, "start_delay_s": 1e-3, "phase_noise_deg": 3, "dc_offset_dbfs": -30},
        **{"image_rejection_db": 25, "bits": 8, "snr_db": 20, "path_loss_spread_db": 5},
        **{"noise_spread_db": 1, "coherence_s": 0.1, "allan_deviation": 1e-8},
        **{"clock_errors_ppm": [1, 2, 3, 4, 5], "carrier_leak_dbfs": -40, "compression_dbfs": -3},
        **{"noise_floor_dbfs": -40, "fir": True, "usb_rate_hz": 5e6, "round_trip_s": 0.01},
        **{"real_time": True, "underflow_bit": "dead", "faults": ["zeros"]},
        "reference_errors_ppm": [0, 0, 1e-5, 0, 0],
    },
    "sync": {
        **{"correct": False, "power_control": False, "backoff_db": 18, "max_offset_ppm": 100},
        **{"max_search_s": 0.1, "refresh_s": 0.01, "max_drift_rad": 1e-3, "kalman": True},
    },
    "network": {
        **{"nodes": 2, "threads": 2, "timeout_s": 99, "join_timeout_s": 999, "score": False},
        **{"host": "127.0.0.2", "port": 5999, "keys": "keys"},
    },
    "gnuradio": {
        **{"watch_port": None, "transmit_port": None, "receive_port": None, "pattern": "pub"},
        **{"pass_tags": True, "live": True, "max_delay_samples": 9, "timeout_s": 1},
        **{"host": "127.0.0.2", "flowgraph_host": "127.0.0.2"},
    },
}
VALUES = {f"{name}.{key}".lstrip("."): v for name in OTHER for key, v in OTHER[name].items()}
# These apply, but decide only the time or memory taken, or what happens after a fault or a wait.
NO_TRACE = {
    *("network.nodes", "network.threads", "network.timeout_s", "network.join_timeout_s"),
    *("sync.max_search_s", "sync.refresh_s", "learning.micro_batch"),
}

SMALL = {
    **{"devices": 4, "antennas": 2, "rounds": 2, "link": "model", "batch": 2, "receiver": "lmmse"},
    **{"dataset": task, "model": linear, "channel": {"taps": 2}},
    "frame": {"fft_size": 32, "prefix": 8, "pilot_window": 4, "max_symbols": 2},
}
IMPAIRED = {"link": "zmq", "impairments.enabled": True}
IMPAIRED["frame"] = {"fft_size": 1024, "subcarriers": 800, "prefix": 64, "pilot_window": 32}
LONG = {"fft_size": 48, "prefix": 16, "pilot_window": 16}
BEST = {"learning.participation": 0.75, "learning.selection": "best-channel"}
ON_THE_MODEL = {
    "plain": {},
    "learning": {
        "learning": {"partition": "dirichlet", "optimiser": "sgd", "local_steps": 2},
        "learning.participation": 0.75,
        "learning.top_k": 0.5,
    },
    "FedProx": {"learning": {"algorithm": "fedprox", "local_steps": 2}},
    "epochs, Adam": {
        "learning": {"algorithm": "scaffold", "local_epochs": 1, "local_optimiser": "adamw"},
        "learning.weight_decay": 0.01,  # without which AdamW is Adam
    },
    "own algorithm": {"learning.algorithm": own_optimiser},
    "one antenna, TDL": {"antennas": 1, "channel.profile": "tdl-c", "frame": LONG},
    "own profile": {"channel.powers_db": [0, -1], "frame": LONG},
    "in a cell": {
        "channel": {"taps": 2, "cell_radius_m": 200, "doppler_hz": 10, "snr_db": 20},
        **{"channel.interferer_db": 0, "channel.interferer_bandwidth_hz": 3e5, "scheme": "aircomp"},
    },
    "AWGN, shards": {"channel.model": "awgn", "learning.partition": "shards"},
    "vectors": {"source": "gaussian"},
    "disturbed": {"adversary.share": 0.25, "downlink.snr_db": 20},
    "error-free": {"receiver": "perfect"},
    "error-free, top-k": {"receiver": "perfect", "learning.top_k": 0.5},
    "error-free, compressed": {"receiver": "perfect", "compression": "projection"},
    "error-free, best channels": {"receiver": "perfect", **BEST},
}
# Where a scheme makes a difference to which keys apply.
BY_SCHEME = ["csi", "receiver", "frame.pilot_symbols", "frame.permute", "frame.sign_flips"]
BY_SCHEME += ["channel.sounding_age_s"]
IN_PROCESSES = {
    "zmq": {"link": "zmq"},
    "impaired": IMPAIRED,
    "ideal clocks": IMPAIRED | {"impairments.ideal_clocks": True, "sync.correct": False},
}


def configure(set_up, keys=()):
    return load_config(SMALL, set_up | {key: VALUES[key] for key in keys})


def outcome(config):
    return [line | {"seconds": 0} for line in run(config, None)]


def can_try(set_up, keys):
    """Whether the keys take their other values here. A refusal is not silent, so it is enough."""
    try:
        return VALUES[keys[-1]] is not None and configure(set_up, keys) != configure(set_up)
    except InputError:
        return False


def check_the_idle(set_up):
    config, idle = configure(set_up), []
    for key in VALUES:
        stays_idle = lambda key=key: unmet(configure(set_up, [*idle, key]), key, "run")  # noqa: E731
        if unmet(config, key, "run") and can_try(set_up, [*idle, key]) and stays_idle():
            idle.append(key)
    changed = configure(set_up, idle)
    assert len(idle) > 20
    assert outcome(changed) == outcome(config)
    warned = " ".join(changed.warnings("run")).replace(",", " ").split()
    assert [key for key in idle if key not in warned] == []


def without_effect(set_up, keys):
    config = configure(set_up)
    usual, found = outcome(config), []
    for key in keys:
        if key not in NO_TRACE and not unmet(config, key, "run") and can_try(set_up, [key]):
            try:
                found += [key] * (outcome(configure(set_up, [key])) == usual)
            except InputError:
                continue
    return found


def test_every_key_is_accounted_for():
    keys = set()
    for name, (kind, *_) in keys_of(Config).items():
        keys |= {f"{name}.{key}" for key in keys_of(kind.type)} if kind.is_section else {name}
    assert keys == VALUES.keys()
    named = {name.lstrip("-") for names, _ in CONDITIONS for name in names.split()}
    assert named <= keys | OTHER.keys()


def mostly_slow(names, *quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize(
    "name", mostly_slow(ON_THE_MODEL, "plain", "in a cell", "error-free", "vectors")
)
def test_idle_keys_change_nothing_and_are_named(name):
    check_the_idle(ON_THE_MODEL[name])


@pytest.mark.parametrize(
    "name", mostly_slow([name for name in ON_THE_MODEL if "best" not in name], "plain")
)
def test_every_other_key_changes_the_result(name):
    keys = VALUES.keys() - {"link"}
    if name not in ("plain", "error-free"):
        keys = {key for key in keys if unmet(configure({}), key, "run")}
    assert without_effect(ON_THE_MODEL[name], keys) == []


@pytest.mark.parametrize("scheme", mostly_slow([*SCHEMES][1:], "vote"))
def test_the_same_holds_for_every_scheme(scheme):
    set_up = {"scheme": scheme, "frame.max_symbols": 8, "channel.doppler_hz": 30}
    check_the_idle(set_up)
    assert without_effect(set_up, BY_SCHEME) == []


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_PROCESSES)
def test_the_same_holds_between_processes(name):
    check_the_idle(IN_PROCESSES[name])
    if name == "impaired":
        own = [key for key in VALUES if unmet(configure({}), key, "run")]
        assert without_effect(IMPAIRED, own) == []
