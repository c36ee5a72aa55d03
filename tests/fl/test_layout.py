import pytest
import torch
from torch import nn

from fl.layout import ChannelsLast


@pytest.mark.parametrize("side", [8, 9])
@pytest.mark.parametrize(
    "pool",
    [
        nn.MaxPool2d(2),
        nn.MaxPool2d((2, 2), 2, ceil_mode=True),
        nn.MaxPool2d(2, 1),
        nn.MaxPool2d(2, padding=1),
        nn.MaxPool2d(3, 2),
        lambda images: nn.functional.max_pool2d(images, 2),
        lambda images: nn.functional.max_pool2d(images[0], kernel_size=[2, 2]),
    ],
)
def test_the_values_are_those_of_the_usual_layout(pool, side):
    layer, images = nn.Conv2d(1, 5, 3), torch.randn(3, 1, side, side)
    images[0, 0, 0, 0] = torch.nan
    with torch.no_grad():
        expected = pool(layer(images)).view(-1)
        with ChannelsLast():
            convolved = layer(images)
            found = pool(convolved).reshape(-1)
            assert convolved.view(3, -1).shape == (3, 5 * (side - 2) ** 2)
    assert convolved.stride(1) == 1
    torch.testing.assert_close(found, expected, equal_nan=True)
