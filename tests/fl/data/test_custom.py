import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import TensorDataset

from fl.data.custom import as_dataset

INPUTS, LABELS = np.arange(12.0).reshape(4, 3), np.array([0, 1, 2, 1])
GOOD = (INPUTS, LABELS)


@pytest.mark.parametrize(
    "part",
    [
        GOOD,
        (INPUTS.tolist(), LABELS.astype(float)),
        (torch.tensor(INPUTS), torch.tensor(LABELS)),
        TensorDataset(torch.tensor(INPUTS), torch.tensor(LABELS)),
        list(zip(INPUTS, LABELS, strict=True)),
    ],
)
def test_arrays_tensors_and_datasets_give_the_same_samples(part):
    train = as_dataset((part, GOOD), "mine:load").train
    np.testing.assert_array_equal(train.inputs, INPUTS.astype(np.float32), strict=True)
    np.testing.assert_array_equal(train.labels, LABELS, strict=True)


def test_pil_images_stay_bytes_with_channels_first():
    part = [(Image.new("RGB", (5, 4), (1, 2, 3)), label) for label in range(3)]
    inputs = as_dataset((part, part), "mine:load").train.inputs
    assert (inputs.shape, inputs.dtype) == ((3, 3, 4, 5), np.uint8)
    assert inputs[0, :, 0, 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("loaded", "message"),
    [
        (None, r"returned a NoneType; it must return \(train, test\)"),
        (GOOD, "it is a ndarray"),
        (((INPUTS, LABELS[:3]), GOOD), r"training data .* labels \(3,\)"),
        ((GOOD, (INPUTS * np.nan, LABELS)), "test data .* NaN"),
        (((INPUTS * 1j, LABELS), GOOD), "I and Q as two channels"),
        (((INPUTS, LABELS - 1), GOOD), "class numbers from 0"),
        (((INPUTS, LABELS / 2), GOOD), "class numbers from 0"),
        (((INPUTS, list("abca")), GOOD), "class numbers from 0"),
        ((GOOD, (INPUTS[:, :2], LABELS)), "they must be alike"),
        ((GOOD, (INPUTS[:0], LABELS[:0])), "neither part may be empty"),
    ],
)
def test_unusable_data_says_what_is_wrong_and_where(loaded, message):
    with pytest.raises(ValueError, match=message) as caught:
        as_dataset(loaded, "mine:load")
    assert "mine:load" in str(caught.value)
