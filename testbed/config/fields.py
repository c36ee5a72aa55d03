"""The base of every configuration section, and the kinds of value that sections share."""

from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field


class Section(BaseModel):
    """A frozen group of keys. Every field has a `description`: the reference is made from them."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


Hertz = Annotated[float, Field(gt=0)]
Seconds = Annotated[float, Field(ge=0)]
Decibels = float
UserPath = Path
