"""A plain PyTorch loop that classifies digits. It runs under `python` and `rennala launch`."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import rennala

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = images.float() / 16
loader = DataLoader(TensorDataset(images, labels), batch_size=512, shuffle=True)
model = nn.Sequential(nn.Linear(64, 1024), nn.ReLU(), nn.Linear(1024, 1024), nn.Linear(1024, 10))
optimizer = torch.optim.Adam(model.parameters())


def loss_of(batch):
    return nn.functional.cross_entropy(model(batch[0]), batch[1])


backward = rennala.distribute(model, loss_of, micro_batch=128)

for _ in range(100):
    for batch in loader:
        optimizer.zero_grad()
        backward(batch)
        optimizer.step()
print(f"accuracy: {(model(images).argmax(1) == labels).float().mean():.3f}")
