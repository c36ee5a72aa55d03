import pytest

from testbed.config import load_config
from testbed.errors import InputError


@pytest.fixture
def load(tmp_path):
    """Load text or bytes as the file lab.yaml."""

    def load(content, *overrides):
        path = tmp_path / "lab.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path, overrides)

    return load


@pytest.fixture
def refusal(load):
    """The message with which that file is refused."""

    def refusal(content, *overrides):
        with pytest.raises(InputError) as caught:
            load(content, *overrides)
        return str(caught.value)

    return refusal
