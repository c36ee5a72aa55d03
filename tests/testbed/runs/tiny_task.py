"""A task whose rounds take milliseconds. It draws nothing at random, so every machine has it."""

import numpy as np
import torch


def load():
    index = np.arange(240)
    labels = index % 3
    inputs = np.sin(np.outer(index + 1, np.arange(1, 25)) * 0.37) + np.eye(3).repeat(8, 1)[labels]
    return (inputs[:180], labels[:180]), (inputs[180:], labels[180:])


def build():
    layer = torch.nn.Linear(24, 3)
    torch.nn.init.zeros_(layer.weight)
    torch.nn.init.zeros_(layer.bias)
    return torch.nn.Sequential(torch.nn.Flatten(), layer)
