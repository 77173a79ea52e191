"""SteadyStateLR against ReduceLROnPlateau with patience: ``python -m benchmarks.scheduler``."""

import argparse
from itertools import product

import numpy as np
import torch
from sklearn import datasets
from sklearn.preprocessing import scale
from tqdm import tqdm

from ssconverge.integrations.torch import SteadyStateLR

from .common.tables import publish, table

# name: (data, outputs, loss, the first rate)
TASKS = {
    "digits": (datasets.load_digits, 10, torch.nn.CrossEntropyLoss(), 0.05),
    "diabetes": (datasets.load_diabetes, 1, torch.nn.MSELoss(), 0.02),
}


def train(task, patience, seed):
    """The epochs used and the best validation loss. A patience of None means ours."""
    load, outputs, loss, rate = TASKS[task]
    X, y = load(return_X_y=True)
    X = torch.tensor(scale(X), dtype=torch.float32)
    y = torch.tensor(y) if outputs > 1 else torch.tensor(scale(y)[:, None], dtype=torch.float32)
    torch.manual_seed(seed)
    fit, held = torch.randperm(len(X)).split(int(0.7 * len(X)))
    layers = (
        torch.nn.Dropout(0.2),
        torch.nn.Linear(X.shape[1], 32),
        torch.nn.ReLU(),
        torch.nn.Linear(32, outputs),
    )
    model, values = torch.nn.Sequential(*layers), []
    optimizer = torch.optim.SGD(model.parameters(), lr=rate, momentum=0.9)
    ours, theirs = (
        SteadyStateLR(optimizer),
        torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=patience or 0),
    )
    for epoch in range(1000):
        for rows in fit[torch.randperm(len(fit))].split(64):
            optimizer.zero_grad()
            loss(model.train()(X[rows]), y[rows]).backward()
            optimizer.step()
        values.append(loss(model.eval()(X[held]), y[held]).item())
        if patience:
            theirs.step(values[-1])
        if epoch - np.argmin(values) > 2 * patience if patience else ours.step(values[-1]):
            break
    return len(values), min(values)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    page = "training-results.md" if parser.parse_args().write else None
    torch.set_num_threads(1)
    rows = {
        patience: [f"patience {patience}" if patience else "`SteadyStateLR`"]
        for patience in (None, 5, 10, 25, 50)
    }
    for patience, task in tqdm(list(product(rows, TASKS))):
        epochs, best = np.mean([train(task, patience, seed) for seed in range(10)], axis=0)
        rows[patience] += [f"{epochs:.0f}", f"{best:.4f}"]
    header = ["Rule", *(f"{task}: {what}" for task in TASKS for what in ("epochs", "best loss"))]
    publish("scheduler", table(header, rows.values()), page)


if __name__ == "__main__":
    main()
