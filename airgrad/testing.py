"""Checks for parts of your own, such as `check_selection(my_rule)`, and for published figures."""

from testbed.reproduction import Reproduction
from testbed.testing import (
    check_algorithm,
    check_channel,
    check_compression,
    check_partition,
    check_receiver,
    check_scheme,
    check_selection,
    check_task,
)

__all__ = [
    "Reproduction",
    "check_algorithm",
    "check_channel",
    "check_compression",
    "check_partition",
    "check_receiver",
    "check_scheme",
    "check_selection",
    "check_task",
]
