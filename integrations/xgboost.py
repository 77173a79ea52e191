"""Steady-state stopping for XGBoost."""

from __future__ import annotations

import json
import math
from typing import Any

from ssconverge import _metrics
from ssconverge._extras import needs

with needs("xgboost"):
    from xgboost import Booster
    from xgboost.callback import TrainingCallback

from ._common.callers import caller_locals
from ._common.options import documented
from ._common.runs import Start
from ._training.booster import MONITOR, BoosterAdapter, fingerprint, warn_of_dart

__all__ = ["SteadyStateCallback"]

# While it trains, the model holds each round's value in an attribute, so that a checkpoint holds them too.
_ROUND, _DATA = "ssconverge:v1:", "ssconverge:data"


@documented
class SteadyStateCallback(BoosterAdapter, TrainingCallback):
    __doc__ = f"""Stop XGBoost on steady state, in place of ``early_stopping_rounds``.

    However training ends, the model gets its ``best_iteration`` and is cut back to it. List the callback
    before a ``TrainingCheckPoint``, and training resumed from that checkpoint goes on with its evidence.

    Parameters
    ----------
    {MONITOR}
    ...
    """

    _framework = "xgboost"
    _live = (*BoosterAdapter._live, "_first", "_can_cut", "_trained_on", "_data", "_rounds")

    def before_training(self, model: Any) -> Any:
        booster = model if isinstance(model, Booster) else model.cvfolds[0].bst
        config = json.loads(booster.save_config())["learner"]["gradient_booster"]
        drops = config.get("dart_train_param", {})
        dart = config["name"] == "dart" or any(float(drops.get(key, 0)) for key in ("rate_drop", "one_drop"))
        if dart:
            warn_of_dart()
        # A callback is told neither the number of rounds nor more of the data sets than their names.
        call = caller_locals("xgboost", "train" if model is booster else "cv")
        evals = call.get("evals") or ()
        with self._claim.lock:
            self._first, self._rounds = model.num_boosted_rounds(), call.get("num_boost_round")
            self._can_cut = not dart and config["name"] != "gblinear"
            self._trained_on = [name for matrix, name in evals if matrix is call.get("dtrain")]
            self._data = fingerprint(matrix.get_label() for matrix, _ in evals)
            self._read_checkpoint(booster)
            self._begin_training(model, Start(position=self._first, mark=self._mark(booster)))
            self._run.mark = ""  # the model changes with each round
        model.set_attr(**{_DATA: self._data or None})
        return model

    def _mark(self, booster: Booster) -> str:
        """XGBoost copies a model to go on with it, so it is known by its data and its last tree."""
        rounds = booster.num_boosted_rounds()
        last = booster[rounds - 1 : rounds].get_dump() if rounds and self._can_cut else []
        return f"{self._data} {fingerprint([list(''.join(last).encode())])}"

    def _read_checkpoint(self, booster: Booster) -> None:
        """Load the evidence that a model saved in mid-training holds, if it is about the same data."""
        stored = {
            int(key[len(_ROUND) :]): json.loads(str(text))
            for key, text in booster.attributes().items()
            if key.startswith(_ROUND)
        }
        if not stored or booster.attr(_DATA) not in (None, self._data):
            _clear(booster)
            return
        self._forget()
        for position, (name, mode, value) in sorted(stored.items()):
            self._watch(name, mode)
            self._step(float(value), position)
        # A checkpoint that is listed first is saved before this callback has seen its round.
        self._run.position, self._run.loaded = self._first - 1, True

    def before_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        with self._claim.turn(model):
            return self.report.stopped

    def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        results = [(data, metric) for data, metrics in evals_log.items() for metric in metrics][::-1]
        with self._claim.turn(model):
            data, metric = results[self._choose(results, self._trained_on)]
            self._watch(
                f"{data}-{metric}",
                "max" if metric.split("@")[0] in ("pre", "ams") else _metrics.direction(metric),
            )
            value = evals_log[data][metric][-1]
            value = float(value[0] if isinstance(value, tuple) else value)  # cv adds a deviation
            entry = [self._metric, self._monitor.mode, value if math.isfinite(value) else "nan"]
            model.set_attr(**{f"{_ROUND}{self._first + epoch}": json.dumps(entry)})
            self._plan(epoch + 1, self._rounds)
            stop = self._step(value, self._first + epoch)
            if self._best_position >= 0 and self._can_cut:
                self._mark_best(model)
            return stop

    def after_training(self, model: Any) -> Any:
        with self._claim.turn(model):
            self._claim.release()
            if not isinstance(model, Booster):
                return model
            _clear(model)
            self._run.mark = self._mark(model)
            if self._can_cut and 0 <= self._best_position < model.num_boosted_rounds():
                model = model[: self._best_position + 1]  # Booster.predict takes no notice of best_iteration
                self._mark_best(model)
            return model

    def _mark_best(self, model: Any) -> None:
        model.set_attr(best_iteration=str(self._best_position), best_score=str(self.report.best_value))


def _clear(booster: Booster) -> None:
    booster.set_attr(**{key: None for key in booster.attributes() if key.startswith((_ROUND, _DATA))})
