"""Train on every row, and stop on the loss of random subsets of the training data."""

import torch

import ssconverge as ssc
from ssconverge.integrations.torch import SteadyStateCallback

torch.manual_seed(0)
X = torch.rand(500, 2) * 4 - 2
y = torch.sin(X[:, :1]) * X[:, 1:] + 0.2 * torch.randn(500, 1)
model = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
signal = ssc.RandomSubsetLoss(lambda model: (model(X) - y) ** 2)  # one loss a sample

with SteadyStateCallback(model=model, signal=signal) as stop:
    for _ in range(5000):
        for rows in torch.randperm(500).split(100):
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(model(X[rows]), y[rows]).backward()
            optimizer.step()
        if stop():
            break
print(stop.report)
