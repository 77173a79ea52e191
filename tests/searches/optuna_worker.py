"""One of several processes on a shared study: ``optuna_worker.py KIND PATH SEED``."""

import os
import sys
import time

import optuna
from optuna.storages.journal import JournalFileBackend

from ssconverge.integrations.optuna import SteadyStateCallback


def storage(kind, path):
    return (
        f"sqlite:///{path}" if kind == "sqlite" else optuna.storages.JournalStorage(JournalFileBackend(path))
    )


def objective(trial):
    if os.environ.get("HANG") and trial.number > 3:
        print(trial.number, flush=True)
        time.sleep(600)
    time.sleep(0.005)
    return trial.suggest_float("x", -5, 5) ** 2 + trial.suggest_float("y", -5, 5) ** 2


if __name__ == "__main__":
    kind, path, seed = sys.argv[1:]
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=int(seed))
    study = optuna.load_study(study_name="shared", storage=storage(kind, path), sampler=sampler)
    stop = SteadyStateCallback()
    study.optimize(objective, n_trials=500, callbacks=[stop])
    print(stop.report.reason.name)
