"""The base of every configuration section, and the kinds of value that sections share."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator

from testbed.config import units
from testbed.config.kinds import keys_of, tidy


class Section(BaseModel):
    """A frozen group of keys. Every field has a `description`: the reference is made from them.

    Numbers may carry the unit of their type, or the one that their key ends in (`_hz`, `_s`, `_db`,
    `_ppm`, `_deg`). Choices may be in any letter case. A validator's ValueError gives the rule and
    the remedy; the loader adds the file and line of the first key that it names.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _as_typed(cls, value: Any, info: ValidationInfo) -> Any:
        return tidy(value, keys_of(cls)[str(info.field_name)])


Hertz = Annotated[float, Field(ge=1, le=1e12), units.HERTZ]
Seconds = Annotated[float, Field(ge=0), units.SECONDS]
Decibels = Annotated[float, units.DECIBELS]
UserPath = Path  # the loader makes it absolute, starting from the file in which it was written
