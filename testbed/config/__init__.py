"""The configuration of an experiment: its schema, and how it is read from what people write."""

from testbed.config.loading import load_config
from testbed.config.schema import Config

__all__ = ["Config", "load_config"]
