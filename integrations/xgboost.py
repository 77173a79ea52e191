"""Steady-state stopping for XGBoost."""

from __future__ import annotations

import json
import math
from typing import Any

from ssconverge import _metrics
from ssconverge._extras import needs

with needs("xgboost"):
    from xgboost import Booster
    from xgboost.callback import CallbackContainer, TrainingCallback

from ._booster import PARAMETERS, BoosterAdapter, warn_of_dart
from ._callers import caller_locals

__all__ = ["SteadyStateCallback"]

# While it trains, the model holds each round's value in an attribute, so that a checkpoint holds them too.
_ROUND = "ssconverge:v1:"


class SteadyStateCallback(BoosterAdapter, TrainingCallback):
    __doc__ = f"""Stop XGBoost on steady state, in place of ``early_stopping_rounds``.

    However training ends, the model gets its ``best_iteration`` and is cut back to it. List the callback
    before a ``TrainingCheckPoint``, and training resumed from that checkpoint goes on with its evidence.

    Parameters
    ----------
    {PARAMETERS}
    """

    def before_training(self, model: Any) -> Any:
        self._first = model.num_boosted_rounds()
        booster = model if isinstance(model, Booster) else model.cvfolds[0].bst
        config = json.loads(booster.save_config())["learner"]["gradient_booster"]
        drops = config.get("dart_train_param", {})
        self._dart = config["name"] == "dart" or any(
            float(drops.get(key, 0)) for key in ("rate_drop", "one_drop")
        )
        self._linear = config["name"] == "gblinear"
        if self._dart:
            warn_of_dart()
        stored = {
            int(key[len(_ROUND) :]): text
            for key, text in booster.attributes().items()
            if key.startswith(_ROUND)
        }
        self._resumed = self._resumed and not stored
        self._begin(0 if stored else self._first)
        for position in sorted(stored):
            name, mode, value = json.loads(str(stored[position]))
            self._watch(name, mode)
            self._step(float(value), position)
        return model

    def before_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        return self._stopped

    def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        results = [(data, metric) for data, metrics in evals_log.items() for metric in metrics][::-1]
        trained_on = []
        if not self._name:  # a callback is told the names of the data sets, but not which one is trained on
            loop = caller_locals(CallbackContainer)
            trained_on = [name for matrix, name in loop.get("evals") or () if matrix is loop.get("dtrain")]
        data, metric = results[self._choose(results, trained_on)]
        self._watch(
            f"{data}-{metric}",
            "max" if metric.split("@")[0] in ("pre", "ams") else _metrics.direction(metric),
        )
        value = evals_log[data][metric][-1]
        value = float(value[0] if isinstance(value, tuple) else value)  # cv adds a deviation
        entry = [self._name, self._monitor.mode, value if math.isfinite(value) else "nan"]
        model.set_attr(**{f"{_ROUND}{self._first + epoch}": json.dumps(entry)})
        stop = self._step(value, self._first + epoch)
        if self._best_position >= 0 and not (self._dart or self._linear):
            self._mark_best(model)
        return stop

    def after_training(self, model: Any) -> Any:
        if not isinstance(model, Booster):
            return model
        model.set_attr(**{key: None for key in model.attributes() if key.startswith(_ROUND)})
        if not 0 <= self._best_position < model.num_boosted_rounds() or self._dart or self._linear:
            return model
        model = model[: self._best_position + 1]  # Booster.predict takes no notice of best_iteration
        self._mark_best(model)
        return model

    def _mark_best(self, model: Any) -> None:
        model.set_attr(best_iteration=str(self._best_position), best_score=str(self.report.best_value))
