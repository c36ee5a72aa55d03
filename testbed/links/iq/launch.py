"""What a station is told when it starts, and how the server starts one."""

from pydantic import BaseModel

from testbed.config import Config
from testbed.net.children import ONE_THREAD, Child
from testbed.net.messages import Role
from testbed.net.sockets import Access


class Launch(BaseModel):
    """One station's orders."""

    role: Role
    config: Config
    access: Access
    port: int  # the server's
    name: str | None = None  # under which it talks to the server
    devices: list[int] = []  # of a node
    learning: bool = True  # otherwise the devices send gradients that they are handed
    air_port: int = 0  # for the air to bind; 0 is any free one

    def start(self) -> Child:
        """Start the station as a child of this process."""
        return Child("testbed.links.iq", self.model_dump_json(), ONE_THREAD)
