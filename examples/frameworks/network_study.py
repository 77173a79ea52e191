"""A whole search: hopeless trials are pruned, the others stop on averaged weights, and the study ends."""

import optuna
import torch
from sklearn.datasets import load_digits

from ssconverge.integrations.optuna import SteadyStateCallback as StopStudy
from ssconverge.integrations.optuna import SteadyStatePruner
from ssconverge.integrations.torch import SteadyStateCallback as StopTraining

EPOCHS, TRIALS = 40, 100
images, labels = load_digits(return_X_y=True)
X, y = torch.tensor(images / 16, dtype=torch.float32), torch.tensor(labels)


def objective(trial):
    torch.manual_seed(trial.number)
    width, rate = trial.suggest_int("width", 8, 128, log=True), trial.suggest_float("rate", 1e-4, 1, log=True)
    model = torch.nn.Sequential(torch.nn.Linear(64, width), torch.nn.ReLU(), torch.nn.Linear(width, 10))
    optimizer = torch.optim.Adam(model.parameters(), rate)
    with StopTraining(model=model, optimizer=optimizer, average=True, budget=EPOCHS, ideal=0) as stop:
        for epoch in range(EPOCHS):
            for batch in torch.randperm(1300).split(128):
                optimizer.zero_grad()
                torch.nn.functional.cross_entropy(model(X[batch]), y[batch]).backward()
                optimizer.step()
            with stop.averaged(), torch.no_grad():
                loss = torch.nn.functional.cross_entropy(model(X[1300:]), y[1300:]).item()
            trial.report(loss, epoch)
            if trial.should_prune():
                raise optuna.TrialPruned
            if stop(loss):
                break
    return stop.report.best_value


optuna.logging.set_verbosity(optuna.logging.WARNING)
study = optuna.create_study(pruner=SteadyStatePruner(), sampler=optuna.samplers.TPESampler(seed=0))
stop_study = StopStudy(budget=TRIALS)
study.optimize(objective, n_trials=TRIALS, callbacks=[stop_study])
epochs = sum(len(trial.intermediate_values) for trial in study.trials)
print(f"{epochs} of {EPOCHS * TRIALS} epochs found {study.best_params}.")
print(stop_study.report)
