"""Steady-state stopping for XGBoost."""

from __future__ import annotations

import json
import math
import warnings
from typing import Any

import sklearn.metrics

from ssconverge._extras import needs
from ssconverge._stopping import metric_names

with needs("xgboost"):
    from xgboost import Booster
    from xgboost.callback import TrainingCallback
    from xgboost.core import XGBoostError

from ._common.callers import caller_locals, warn_not_found
from ._common.runs import Start
from ._training.booster import BoosterAdapter, fingerprint, same_rows, warn_of_dart

__all__ = ["SteadyStateCallback"]


class SteadyStateCallback(BoosterAdapter, TrainingCallback):
    """Stop XGBoost on steady state, in place of ``early_stopping_rounds``.

    However training ends, the model gets its ``best_iteration`` and is cut back to it. List the callback
    before a ``TrainingCheckPoint``, and training resumed from that checkpoint goes on with its evidence.

    Parameters
    ----------
    monitor : str, optional
        A metric such as "auc", or a data set and a metric such as "valid-auc". By default the
        framework's own choice for early stopping, on data that are not trained on.
    mode : {"min", "max"}, optional
        Whether lower or higher is better. By default the framework or a clear name says which.
    budget : int, optional
        The most steps that the run may take. It may stop once the rest of them would gain little. A curve
        is not judged in the first 15% of them, up to 40 steps. Adapters fill it in where their framework
        knows it.
    ideal : float, optional
        The best value possible, such as 0 for a loss or 1 for an accuracy. A run that reaches it stops. If
        a value is better still, it is ignored from then on.
    min_gain : float, optional
        A remaining gain under this, in the objective's units, is nothing to you.
    caution : float
        More is later and safer: 2 halves each tolerance and doubles each wait. It never gives an earlier
        stop.
    detector : Detector, optional
        Another test for steady state than `Plateau`. The waits, the stop on a rise and the vetoes still
        apply, unless you wrote the detector yourself. Each run works on a fresh copy of it.
    warmup : int
        How many opening steps to leave out. They are no evidence and cannot stop the run. Unless they are
        trials, they give up the best value to the first finite one that follows.
    verbose : bool
        Whether to print a line of progress at the first step, every ten seconds, and at the stop.
    restore_best : bool
        Whether to bring back the best model when training ends. Its weights are kept in main memory.
    wait_for_schedule : bool
        Whether a plateau waits while the learning rate has a change ahead, or cuts that still help.
    patience : int, optional
        An upper limit: the run stops at the latest this many steps after its best one, even if a drop of the
        learning rate is ahead. It stops sooner if it is steady.
    """

    _live = (*BoosterAdapter._live, "_call", "_first", "_booster", "_data", "_best_copy")

    @property
    def _prefix(self) -> str:
        """While it trains, the model holds each round's value in an attribute, and so does a checkpoint."""
        return f"ssconverge{self._place_in_fit()}:v1:"

    def before_training(self, model: Any) -> Any:
        booster = model if isinstance(model, Booster) else model.cvfolds[0].bst
        config = json.loads(booster.save_config())["learner"]["gradient_booster"]
        drops = any(
            float(config.get("dart_train_param", {}).get(key, 0)) for key in ("rate_drop", "one_drop")
        )
        # A callback is told neither the number of rounds nor more of the data sets than their names.
        call = caller_locals("xgboost", "train" if model is booster else "cv")
        if "num_boost_round" not in call:
            warn_not_found(
                "the arguments of train()", "there is no budget, and only names tell the training set"
            )
        with self._guard.lock:
            self._guard.join(self, model)
            self._call = {name: call.get(name) for name in ("dtrain", "evals", "num_boost_round", "maximize")}
            self._first = model.num_boosted_rounds()
            self._booster = "dart" if drops else config["name"]
            self._data = fingerprint(matrix.get_label() for matrix, _ in call.get("evals") or ())
            self._best_copy: Booster | None = None
            self._read_checkpoint(booster)
            self._begin_training(model, Start(position=self._first, mark=self._mark(booster)), model)
            self._run.mark = ""  # the model changes with each round
            model.set_attr(**{f"{self._prefix}data": self._data or None})
        if self._booster == "dart" and model is booster and self.restore_best:
            warn_of_dart()
        return model

    def _mark(self, booster: Booster) -> str:
        """XGBoost copies a model to go on with it, so it is known by its data and its last tree."""
        rounds = booster.num_boosted_rounds()
        try:
            last = booster[rounds - 1 : rounds].get_dump() if rounds and self._booster == "gbtree" else []
        except XGBoostError:  # some trees with several outputs cannot be dumped
            last = []
        return f"{self._data} {fingerprint([list(''.join(last).encode())])}"

    def _stored(self, booster: Booster) -> dict[str, str]:
        attributes = booster.attributes().items()
        return {
            key[len(self._prefix) :]: str(text) for key, text in attributes if key.startswith(self._prefix)
        }

    def _clear(self, booster: Booster) -> None:
        booster.set_attr(**{self._prefix + key: None for key in self._stored(booster)})

    def _read_checkpoint(self, booster: Booster) -> None:
        """Load the evidence that a model saved in mid-training holds, if it is about the same data."""
        stored = self._stored(booster)
        if stored.pop("data", self._data) != self._data or not stored:
            self._clear(booster)
            return
        self._forget()
        for position in sorted(map(int, stored)):
            name, mode, value = json.loads(stored[str(position)])
            self._watch(name, mode)
            self._step(float(value), position, label=f"round {position}")
        # A checkpoint that is listed first is saved before this callback has seen its round.
        self._run.position = self._first - 1
        self._run.loaded = True

    def before_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        with self._guard.turn(model):
            return self.report.stopped

    def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        results = [(data, metric) for data, metrics in evals_log.items() for metric in metrics][::-1]
        with self._guard.turn(model):
            data, metric = results[self._choose(results, [] if self._metric else self._trained_on(model))]
            self._watch(f"{data}-{metric}", _own_direction(metric, self._call["maximize"]))
            value = evals_log[data][metric][-1]
            position = self._first + epoch
            value = float(value[0] if isinstance(value, tuple) else value)  # cv adds a deviation
            entry = [self._metric, self._monitor.mode, value if math.isfinite(value) else "nan"]
            model.set_attr(**{f"{self._prefix}{position}": json.dumps(entry)})
            self._update_budget(epoch + 1, self._call["num_boost_round"])
            logged = {f"{data}-{name}": values[-1] for name, values in evals_log[data].items()}
            stop = self._step(value, position, label=f"round {position}", logged=logged)
            if not self.restore_best:
                return stop
            if not isinstance(model, Booster):  # cv cuts its table at the best round, of any booster
                model.set_attr(
                    best_iteration=str(self._best_position if self._best_position >= 0 else position)
                )
            elif self._booster == "gbtree" and self._best_position >= 0 and self._restoring_sibling() is self:
                self._mark_best(model)
            elif self._booster == "gblinear" and self._best_position == position:
                self._best_copy = model.copy()  # it has no rounds to cut off, and is small
            return stop

    def _trained_on(self, model: Any) -> list[str]:
        train = self._call["dtrain"]
        evals = self._call["evals"] or ()
        return [name for data, name in evals if data is train or same_rows(train, data, model.predict)]

    def after_training(self, model: Any) -> Any:
        with self._guard.turn(model):
            self._guard.release()
            self._call = {}
            if not isinstance(model, Booster):
                return model
            self._clear(model)
            self._run.mark = self._mark(model)
            if self._booster == "dart" or self._best_position < 0:
                return model
            if not self.restore_best or not self._may_restore():
                return model
            if self._booster == "gblinear":
                return self._best_linear(model)
            if self._best_position + 1 < model.num_boosted_rounds():
                # Booster.predict takes no notice of best_iteration.
                model = _cut(model, self._best_position + 1)
            self._mark_best(model)
            return model

    def _best_linear(self, model: Booster) -> Booster:
        if self._best_copy is None:
            warnings.warn(
                "a linear model cannot go back to a round before its checkpoint; the last is kept",
                stacklevel=2,
            )
            return model
        self._clear(self._best_copy)
        return self._best_copy

    def _mark_best(self, model: Booster) -> None:
        model.set_attr(best_iteration=str(self._best_position), best_score=str(self.report.best_value))


def _own_direction(metric: str, maximize: bool | None) -> str | None:
    if maximize is not None:
        return "max" if maximize else "min"
    if hasattr(sklearn.metrics, metric) and metric.endswith(("_score", "_error", "_loss", "_deviance")):
        is_higher = metric.endswith("_score") and metric != "davies_bouldin_score"
        return "max" if is_higher else "min"  # as scikit-learn names its metrics
    return "max" if metric.split("@")[0] in ("pre", "ams") else metric_names.direction(metric)


def _cut(model: Booster, rounds: int) -> Booster:
    """The model's first rounds. XGBoost's own slice drops the categories' names, and predicts wrongly."""
    part = model[:rounds]
    if "c" in (model.feature_types or ()):
        whole, cut = (json.loads(item.save_raw("json")) for item in (model, part))
        source, target = (item["learner"]["gradient_booster"]["model"] for item in (whole, cut))
        if "cats" in source:
            target["cats"] = source["cats"]
            config = part.save_config()
            part.load_model(bytearray(json.dumps(cut, ensure_ascii=False), "utf-8"))
            part.load_config(config)
    return part
