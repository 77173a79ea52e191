"""Two levels: each trial's training stops on steady state, and so does the study."""

import optuna
import torch

from ssconverge.integrations import optuna as for_optuna
from ssconverge.integrations import torch as for_torch

torch.manual_seed(0)
X = torch.randn(140, 20)
y = X[:, :3].sum(dim=1, keepdim=True) + torch.randn(140, 1)
mse = torch.nn.functional.mse_loss


def objective(trial):
    model = torch.nn.Linear(20, 1)
    decay = trial.suggest_float("weight_decay", 1e-3, 10, log=True)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, weight_decay=decay)
    with for_torch.SteadyStateCallback(model=model) as stop:
        for _ in range(1000):
            optimizer.zero_grad()
            mse(model(X[:40]), y[:40]).backward()
            optimizer.step()
            if stop(mse(model(X[40:]), y[40:])):
                break
    trial.set_user_attr("stopped", stop.report.stopped)
    return stop.report.best_value  # a finished training returns its result: the trial is not pruned


optuna.logging.set_verbosity(optuna.logging.WARNING)
study_stop = for_optuna.SteadyStateCallback()
study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
study.optimize(objective, n_trials=500, callbacks=[study_stop])
print(study_stop.report, study.best_params, sep="\n")
