"""Checks for parts of your own, such as `airgrad.testing.check_selection(my_rule)`."""

from testbed.testing import (
    check_algorithm,
    check_channel,
    check_partition,
    check_receiver,
    check_scheme,
    check_selection,
    check_task,
)

__all__ = [
    "check_algorithm",
    "check_channel",
    "check_partition",
    "check_receiver",
    "check_scheme",
    "check_selection",
    "check_task",
]
