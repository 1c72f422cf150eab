"""A small convolutional network on scikit-learn's digits."""

import torch
from sklearn.datasets import load_digits
from torch import nn


def make(worker, workers, width=16):
    images, labels = load_digits(return_X_y=True)
    images = torch.tensor(images / 16, dtype=torch.float32).view(-1, 1, 8, 8)
    module = nn.Sequential(
        nn.Conv2d(1, width, 3, padding=1),
        nn.BatchNorm2d(width),
        nn.ReLU(),
        nn.Conv2d(width, 2 * width, 3, stride=2, padding=1),
        nn.BatchNorm2d(2 * width),
        nn.ReLU(),
        nn.Flatten(),
        nn.Dropout(0.2),
        nn.Linear(2 * width * 16, 10),
    )
    return (
        module,
        torch.utils.data.TensorDataset(images, torch.tensor(labels)),
        nn.CrossEntropyLoss(),
    )
