"""Stop an Optuna study when its best trials no longer improve."""

import optuna

from ssconverge.integrations.optuna import SteadyStateCallback


def objective(trial):
    return (trial.suggest_float("x", -5, 5) - 1) ** 2 + abs(trial.suggest_float("y", -5, 5))


optuna.logging.set_verbosity(optuna.logging.WARNING)
stop = SteadyStateCallback()
study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
study.optimize(objective, n_trials=1000, callbacks=[stop])
print(study.best_params)
print(stop.report)
