"""The pruner's rule under Ray Tune, and under the callbacks of optuna-integration."""

import math

import numpy as np
import optuna
import pytest

from ssconverge.integrations.optuna import SteadyStatePruner

from ..helpers import through_json
from .harness import tuner


@pytest.mark.xdist_group("ray")
def test_ray_prunes_where_optuna_does(local_ray, tmp_path):
    from ray import tune

    from ssconverge.integrations.ray import SteadyStateCallback

    def trainable(config):
        for epoch in range(1, 21):
            tune.report({"val_loss": config["end"] + math.exp(-epoch / 5)})

    def objective(trial):
        for epoch in range(1, 21):
            trial.report(loss := ends[trial.number] + math.exp(-epoch / 5), epoch)
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss

    ends, stop = [0.2, 0.5, 0.1], SteadyStateCallback(prune=True)
    results = tuner(trainable, stop, tmp_path, param_space={"end": tune.grid_search(ends)}).fit()
    study = optuna.create_study(pruner=SteadyStatePruner())
    study.optimize(objective, n_trials=3)
    lengths = {result.config["end"]: result.metrics["training_iteration"] for result in results}
    assert [lengths[end] for end in ends] == [trial.last_step for trial in study.trials]
    assert lengths[0.5] < 10 < lengths[0.1] and len(stop.pruned) == 1
    loaded = SteadyStateCallback()
    loaded.load_state_dict(through_json(stop.state_dict()))
    assert loaded.pruned == stop.pruned


def test_lightgbms_pruning_callback():
    import lightgbm
    from optuna_integration import LightGBMPruningCallback

    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 4))
    y = X[:, 0] * X[:, 1] + rng.normal(0, 0.1, 600)

    def objective(trial):
        settings = {"learning_rate": [0.1, 0.001][trial.number], "verbose": -1, "num_threads": 1}
        data, held = lightgbm.Dataset(X[:400], y[:400]), lightgbm.Dataset(X[400:], y[400:])
        callbacks = [LightGBMPruningCallback(trial, "l2")]
        return lightgbm.train(settings, data, 50, [held], callbacks=callbacks).best_score["valid_0"]["l2"]

    study = optuna.create_study(pruner=SteadyStatePruner())
    study.optimize(objective, n_trials=2)
    assert [trial.state.name for trial in study.trials] == ["COMPLETE", "PRUNED"]
