"""The `sync` section."""

from pydantic import Field

from testbed.config.fields import Section


class Sync(Section):
    """Synchronisation of radios that share no clock."""

    correct: bool = Field(True, description="Pre-correct time and frequency at the devices.")
