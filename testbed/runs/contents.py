"""The names in a run folder, and the version of its format."""

FORMAT = 1

META = "run.json"  # written last when a run is created: a folder that has it is a run
CONFIG = "config.yaml"
ROUNDS = "rounds.jsonl"
COSTS = "costs.jsonl"
CHECKPOINT = "checkpoint.npz"
SNAPSHOT = "snapshot.npz"
LOG = "log.txt"
RECORDINGS = "recordings"
LOCK = ".lock"

NAMES = (META, CONFIG, ROUNDS, COSTS, CHECKPOINT, SNAPSHOT, LOG, RECORDINGS)
