"""Learning-rate schedules: the factor on the rate in each round. Rounds count from 1."""

import math
from typing import Annotated

from pydantic import Field


def constant() -> float:
    """The rate as it is set."""
    return 1.0


def step(
    round: int,
    rounds: int,
    every: Annotated[int, Field(ge=1)] | None = None,
    factor: Annotated[float, Field(gt=0, le=1)] = 0.1,
) -> float:
    """Multiply the rate by `factor` after `every` rounds, by default a third of them: `StepLR`."""
    return factor ** ((round - 1) // (every or math.ceil(rounds / 3)))


def cosine(round: int, rounds: int) -> float:
    """Half a cosine from 1, which would reach 0 after the last round: `CosineAnnealingLR`."""
    return (1 + math.cos(math.pi * (round - 1) / rounds)) / 2


def inverse_sqrt(round: int) -> float:
    """1 / √round, as convergence proofs assume."""
    return round**-0.5
