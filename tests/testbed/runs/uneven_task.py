"""What the runs in former-rules/ learnt. Never change it."""

import numpy as np
from torch import nn


def load():
    """Two large classes, and one of three samples."""
    rows = np.arange(130)
    labels = np.where(rows < 3, 2, rows % 2)
    inputs = np.sin(np.outer(rows, [1, 2, 3])) + labels[:, None]
    return (inputs, labels), (inputs[::4], labels[::4])


def build(classes):
    return nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4).eval(), nn.Linear(4, classes))


def log():
    """A CSV file of five devices that take turns."""
    rows = (f"n{row % 5},{np.sin(row):.3f},{np.sin(row) + row % 5:.3f}\n" for row in range(60))
    return "node,level,load\n" + "".join(rows)


def rooms():
    """A CSV file whose columns are numbered. Its header was then read as a sample."""
    names = ("hall", "lab")
    rows = (f"{names[row % 2]},{np.sin(row) + row % 2:.3f},{row % 3 // 2}\n" for row in range(60))
    return "room,3,4\n" + "".join(rows)
