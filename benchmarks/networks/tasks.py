"""Small networks, each with its data, its optimizer and a budget of epochs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import nn

from . import data

BATCH = 64


def dense(*widths, norm=False, dropout=0.0):
    layers = [nn.Flatten()]
    for inputs, outputs in pairwise(widths[:-1]):
        layers.append(nn.Linear(inputs, outputs))
        if norm:
            layers.append(nn.BatchNorm1d(outputs))
        layers.append(nn.ReLU())
        if dropout:
            layers.append(nn.Dropout(dropout))
    return nn.Sequential(*layers, nn.Linear(*widths[-2:]))


def convolutional(norm):
    layers = []
    for inputs, outputs in ((1, 8), (8, 16)):
        layers.append(nn.Conv2d(inputs, outputs, 3, stride=2, padding=1))
        if norm:
            layers.append(nn.BatchNorm2d(outputs))
        layers.append(nn.ReLU())
    return nn.Sequential(*layers, dense(16 * 4 * 4, 64, 10, dropout=0.3))


def characters():
    return nn.Sequential(nn.Embedding(128, 12), dense(6 * 12, 96, 128, dropout=0.2))


def bag_of_words():
    words = nn.EmbeddingBag(data.WORDS, 16, padding_idx=0)
    return nn.Sequential(words, nn.Dropout(0.3), nn.Linear(16, len(data.PACKAGES)))


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.letters, self.places = nn.Embedding(128, 24), nn.Parameter(torch.randn(6, 24) / 10)
        self.layer = nn.TransformerEncoderLayer(24, 2, 48, dropout=0.0, batch_first=True)
        self.head = nn.Linear(24, 128)

    def forward(self, text):
        return self.head(self.layer(self.letters(text) + self.places)[:, -1])


def adam(rate, decay=0.0):
    return partial(torch.optim.AdamW, lr=rate, weight_decay=decay, fused=True)


def sgd(rate, decay=0.0):
    return partial(torch.optim.SGD, lr=rate, momentum=0.9, weight_decay=decay, fused=True)


@dataclass(frozen=True)
class Task:
    load: Callable
    network: Callable
    optimizer: Callable
    epochs: int

    def split(self, seed):
        """The rows to train on, to validate on and to test on: 60%, 20% and 20%."""
        X, y = (torch.as_tensor(np.array(part)) for part in self.load())
        X, y = (part.float() if part.is_floating_point() else part for part in (X, y))
        order = np.random.default_rng(seed).permutation(len(y))
        return [(X[rows], y[rows]) for rows in np.split(order, [len(y) * 6 // 10, len(y) * 8 // 10])]


IMAGES = partial(data.fashion, 12_000)
# The rule was settled on these.
TUNING = {
    "images, dense, Adam": Task(IMAGES, lambda: dense(196, 128, 10), adam(1e-3), 80),
    "images, convolutional, batch norm, SGD": Task(IMAGES, lambda: convolutional(True), sgd(0.05, 5e-4), 60),
    "images, autoencoder, Adam": Task(
        partial(data.fashion_to_itself, 10_000), lambda: dense(196, 64, 16, 64, 196), adam(3e-3), 80
    ),
    "clusters, batch norm, Adam": Task(
        data.clusters, lambda: dense(30, 64, 64, 5, norm=True, dropout=0.1), adam(2e-3), 80
    ),
    "regression, SGD": Task(partial(data.friedman, 1.0), lambda: dense(10, 64, 64, 1), sgd(0.01), 100),
    "doctor visits, Adam": Task(data.doctor_visits, lambda: dense(9, 64, 64, 1), adam(1e-3), 60),
    "characters, dense, Adam": Task(
        partial(data.next_character, "email", 6, 20_000), characters, adam(3e-3, 0.01), 60
    ),
}
HELD_OUT = {
    "images, dense, batch norm, SGD": Task(
        IMAGES, lambda: dense(196, 96, 96, 10, norm=True, dropout=0.2), sgd(0.03, 5e-4), 80
    ),
    "images, convolutional, Adam": Task(IMAGES, lambda: convolutional(False), adam(2e-3), 80),
    "shells, SGD": Task(data.shells, lambda: dense(10, 64, 64, 4), sgd(0.02, 1e-4), 100),
    "regression with little noise, Adam": Task(
        partial(data.friedman, 0.3), lambda: dense(10, 64, 64, 1), adam(2e-3), 100
    ),
    "impedance, batch norm, Adam": Task(
        data.impedance, lambda: dense(4, 64, 64, 1, norm=True), adam(1e-3), 80
    ),
    "characters, attention, Adam": Task(
        partial(data.next_character, "asyncio", 6, 12_000), Attention, adam(3e-3, 0.01), 60
    ),
    "words, Adam": Task(data.package_of_line, bag_of_words, adam(5e-3), 80),
}
# Runs that cannot converge without their decay: they are too short, or their rate is too high.
HARD = {
    "short: images, dense": Task(IMAGES, lambda: dense(196, 128, 10), adam(1e-3), 15),
    "short: characters": Task(partial(data.next_character, "email", 6, 20_000), characters, adam(3e-3), 15),
    "short: regression": Task(partial(data.friedman, 0.3), lambda: dense(10, 64, 64, 1), sgd(0.01), 20),
    "short: exact regression": Task(
        partial(data.friedman, 0.0), lambda: dense(10, 64, 64, 1), adam(5e-4), 40
    ),
    "hot: images, dense": Task(IMAGES, lambda: dense(196, 128, 10, dropout=0.2), adam(2e-2, 0.05), 60),
    "hot: clusters, batch norm": Task(
        data.clusters, lambda: dense(30, 64, 64, 5, norm=True), sgd(0.3, 2e-3), 60
    ),
    "hot: characters": Task(
        partial(data.next_character, "email", 6, 20_000), characters, adam(3e-2, 0.05), 40
    ),
}
TASKS = TUNING | HELD_OUT | HARD


class Training:
    """One seeded run of a task, an epoch at a time."""

    def __init__(self, name, schedule, seed):
        self.task = TASKS[name]
        self.fit, self.validation, self.test = self.task.split(seed)
        torch.manual_seed(seed)
        self.model = self.task.network()
        self.optimizer = self.task.optimizer(self.model.parameters())
        self.scheduler = None
        if schedule == "cosine":
            self.scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, self.task.epochs)
        self.is_regression = self.fit[1].is_floating_point()
        self.loss = nn.MSELoss() if self.is_regression else nn.CrossEntropyLoss()

    def train_epoch(self):
        X, y = self.fit
        self.model.train()
        order = torch.randperm(len(y))
        for rows in order[: len(y) // BATCH * BATCH].split(BATCH):
            self.optimizer.zero_grad()
            self.loss(self.model(X[rows]), y[rows]).backward()
            self.optimizer.step()
        if self.scheduler:
            self.scheduler.step()

    @torch.no_grad()
    def score(self, rows, model=None):
        """The loss and the accuracy. A regression has no accuracy."""
        X, y = rows
        outputs = (model or self.model).eval()(X)
        accuracy = np.nan if self.is_regression else (outputs.argmax(1) == y).float().mean().item()
        return self.loss(outputs, y).item(), accuracy
