"""Real models for the benchmarks: a byte-level language model in two sizes, and an MLP."""

import sysconfig
from pathlib import Path

import torch
from torch import nn


class LanguageModel(nn.Module):
    def __init__(self, width, layers, length):
        super().__init__()
        self.token, self.place = nn.Embedding(256, width), nn.Parameter(torch.zeros(length, width))
        layer = nn.TransformerEncoderLayer(
            width, 4, 4 * width, 0.0, "gelu", batch_first=True, norm_first=True
        )
        self.body = nn.TransformerEncoder(
            layer, layers, nn.LayerNorm(width), enable_nested_tensor=False
        )
        self.head = nn.Linear(width, 256)

    def forward(self, tokens):
        mask = nn.Transformer.generate_square_subsequent_mask(tokens.shape[1])
        return self.head(
            self.body(self.token(tokens) + self.place, mask, is_causal=True)
        ).transpose(1, 2)


def text(length, rows):
    """Windows of the standard library's source."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    raw = b"".join(file.read_bytes() for file in files)[: rows * (length + 1)]
    windows = torch.frombuffer(bytearray(raw), dtype=torch.uint8).long().view(rows, length + 1)
    windows = windows[torch.randperm(rows, generator=torch.Generator().manual_seed(0))]
    return torch.utils.data.TensorDataset(windows[:, :-1], windows[:, 1:])


def lm(worker=None, workers=1, width=256, layers=4, length=64, rows=256):
    return LanguageModel(width, layers, length), text(length, rows), nn.CrossEntropyLoss()


def tiny_lm(worker=None, workers=1):
    return lm(width=64, layers=2, length=32, rows=40_000)


def mlp(worker=None, workers=1, width=1024, rows=256):
    inputs = torch.randn(rows, 784)
    net = nn.Sequential(
        nn.Linear(784, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 10)
    )
    return (
        net,
        torch.utils.data.TensorDataset(inputs, inputs[:, :10].argmax(1)),
        nn.CrossEntropyLoss(),
    )


# Flat out: factory, rows a gradient, gradients a round, and seconds that are timed
WORKLOADS = {"lm": (lm, 8, 8, 25), "mlp": (mlp, 64, 8, 15)}
