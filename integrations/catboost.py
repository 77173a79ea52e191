"""Steady-state stopping for CatBoost."""

from __future__ import annotations

import math
import threading
import warnings
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssconverge._extras import needs

with needs("catboost"):
    from catboost import CatBoostError
    from catboost.core import is_maximizable_metric, is_minimizable_metric

from ._common.callers import caller_locals, warn_not_found
from ._common.runs import Start
from ._training.booster import BoosterAdapter

__all__ = ["SteadyStateCallback"]

History = Mapping[str, Mapping[str, list[float]]]  # by data set and metric
USUAL_ROUNDS = 1000


class SteadyStateCallback(BoosterAdapter):
    """Stop CatBoost on steady state, in place of ``early_stopping_rounds``.

    Pass it to ``fit`` in ``callbacks``. CatBoost itself cuts the model back to the best round of its
    ``eval_metric``, and you are warned if that is not the report's best. A fit that resumes from a snapshot
    goes on with its evidence.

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

    _live = (*BoosterAdapter._live, "_fit", "_params", "_watched", "_iteration")
    _fit: Any = None  # a weak reference to what stands for the fit in progress
    _params: Mapping[str, Any] = {}
    _iteration = 0

    def after_iteration(self, info: Any) -> bool:
        """CatBoost calls this after each round. False ends the fit."""
        # It tells no callback that a fit begins, but it wraps the callbacks anew for each.
        fit = caller_locals("catboost", "after_iteration").get("self") or threading.current_thread()
        with self._guard.turn(fit):
            if self._fit is None or self._fit() is not fit or info.iteration <= self._iteration:
                self._on_first_round(fit, info)
            self._iteration = info.iteration
            stop = self._take_new_values(info)
            if stop or info.iteration == self._rounds:
                self._guard.release()
                for stopper in (
                    self._guard.siblings(self) if stop else [self]
                ):  # after a stop, no other has its turn
                    if stopper._restores and not stopper._may_restore():
                        continue
                    stopper._check_kept_round(info)
            return not stop

    @property
    def _unit(self) -> str:  # type: ignore[override]
        return "rounds" if self._params.get("metric_period", 1) == 1 else "evaluations"

    @property
    def _rounds(self) -> int | None:
        return self._params.get("iterations", USUAL_ROUNDS) if self._params else None

    def _on_first_round(self, fit: Any, info: Any) -> None:
        params = caller_locals("catboost", "_train").get("params", {})
        if not params:
            warn_not_found("the fit's parameters", "there is no budget, and the first metric is watched")
        self._params = {name: value for name, value in params.items() if name != "callbacks"}
        self._begin_training(fit, Start(position=0), fit)
        results = self._in_order(info.metrics)
        data, metric = results[self._choose(results, _copies_of_training_set(info.metrics))]
        self._watch(f"{data}-{metric}", self._own_direction(metric))
        self._fit = weakref.ref(fit)
        self._watched = (data, metric)

    def _in_order(self, history: History) -> list[tuple[str, str]]:
        """The results, with CatBoost's own choice first: the ``eval_metric`` on the last set."""
        own = self._params.get("eval_metric") or self._params.get("loss_function", "")
        name = own if isinstance(own, str) else type(own).__name__

        def rank(metric: str) -> tuple[bool, bool]:
            return metric != name, metric.partition(":")[0] != name.partition(":")[0]

        return [
            (data, metric) for data in reversed(list(history)) for metric in sorted(history[data], key=rank)
        ]

    def _own_direction(self, metric: str) -> str | None:
        custom = self._params.get("eval_metric")
        if type(custom).__name__ == metric:
            return "max" if custom.is_max_optimal() else "min"  # type: ignore[union-attr]
        try:
            if is_maximizable_metric(metric):
                return "max"
            return "min" if is_minimizable_metric(metric) else None
        except CatBoostError:
            return None

    def _take_new_values(self, info: Any) -> bool:
        """There is none between the rounds of a ``metric_period``, and many after a snapshot is loaded."""
        data, metric = self._watched
        values = info.metrics[data][metric]
        for index in range(self.report.n_steps, len(values)):
            position = _round_of(index, len(values), info.iteration)
            self._update_budget(position + 1, self._rounds)
            if self._step(values[index], position, label=f"round {position}"):
                return True
        return False

    def _check_kept_round(self, info: Any) -> None:
        """No callback can choose the model that CatBoost returns, so say if it is not the one expected."""
        kept = info.iteration - 1
        best = self._best_position
        data, metric = self._in_order(info.metrics)[0]
        if self._params.get("use_best_model") is not False and data != "learn":
            losses = np.multiply(
                info.metrics[data][metric], -1 if self._own_direction(metric) == "max" else 1
            )
            kept = _round_of(int(np.argmin(np.nan_to_num(losses, nan=np.inf))), len(losses), info.iteration)
            kept = min(max(kept, self._params.get("best_model_min_trees", 1) - 1), info.iteration - 1)
        if self.restore_best and best not in (-1, kept):
            warnings.warn(
                f"CatBoost keeps the model of round {kept}, and the report's best is round {best}; after a "
                f"fit with use_best_model=False, model.shrink(ntree_end={best + 1}) gives that",
                stacklevel=2,
            )
        elif not self.restore_best and kept != info.iteration - 1:
            warnings.warn(
                "CatBoost cuts the model back by itself; to keep its last round, pass use_best_model=False",
                stacklevel=2,
            )


def _round_of(index: int, n_values: int, n_rounds: int) -> int:
    """The round, counted from 0, that gave a value. They come at even spaces, and at the last round."""
    period = math.ceil((n_rounds - 1) / max(n_values - 1, 1))
    return min(index * period, n_rounds - 1)


def _copies_of_training_set(history: History) -> list[str]:
    """The sets whose every metric is that of the training set."""
    learn = history.get("learn", {})
    copies = []
    for data, metrics in history.items():
        shared = metrics.keys() & learn.keys()
        if shared and all(math.isclose(metrics[name][0], learn[name][0], rel_tol=1e-7) for name in shared):
            copies.append(data)
    return copies
