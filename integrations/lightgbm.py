"""Steady-state stopping for LightGBM."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ssconverge._extras import needs

with needs("lightgbm"):
    from lightgbm import Booster
    from lightgbm.callback import CallbackEnv, EarlyStopException

from ._common.callers import private
from ._common.runs import Start
from ._training.booster import BoosterAdapter, fingerprint, same_rows, warn_of_dart

__all__ = ["SteadyStateCallback"]


class SteadyStateCallback(BoosterAdapter):
    """Stop LightGBM on steady state, in place of ``early_stopping``.

    However training ends, the model gets its ``best_iteration``, which predictions use. To resume,
    pass ``init_model`` and load the callback's `state_dict`.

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

    _live = (*BoosterAdapter._live, "_best_results", "_data")
    order = 30  # as LightGBM's own early stopping: after the callbacks that log and record
    before_iteration = False

    def __call__(self, env: CallbackEnv) -> None:
        if env.iteration == env.begin_iteration:
            self._on_first_round(env)
        with self._guard.turn(env.model):
            self._on_round(env)

    def _on_first_round(self, env: CallbackEnv) -> None:
        with self._guard.lock:
            self._best_results: Any = None
            self._data = fingerprint(data.get_label() for data in _booster(env).valid_sets)
            start = Start(position=env.iteration, mark=self._mark(env, env.iteration - 1))
            self._begin_training(env.model, start, env.params)
        if _is_dart(env) and self.restore_best:
            warn_of_dart()

    def _mark(self, env: CallbackEnv, last_round: int) -> str:
        """LightGBM copies a model to go on with it, so it is known by its data and its last tree."""
        booster = _booster(env)
        if _is_dart(env) or not 0 <= last_round < booster.current_iteration():
            return self._data
        return f"{self._data} {booster.get_leaf_output(last_round * booster.num_model_per_iteration(), 0)}"

    def _on_round(self, env: CallbackEnv) -> None:
        results: Any = env.evaluation_result_list or []
        trained_on = _trained_on(env.model) if isinstance(env.model, Booster) and not self._metric else []
        watched = self._choose([(result[0], result[1]) for result in results], trained_on)
        data, metric, value, higher = tuple(results[watched])[:4]
        if not self._metric:
            self._tell_choice(env, f"{data}-{metric}", trained_on)
        self._watch(f"{data}-{metric}", "max" if higher else "min")
        self._update_budget(env.iteration + 1, env.end_iteration)
        logged = {f"{result[0]}-{result[1]}": result[2] for result in results if result[0] == data}
        stop = self._step(float(value), env.iteration, label=f"round {env.iteration + 1}", logged=logged)
        self._run.mark = self._mark(env, self._run.position)
        if self._best_position == env.iteration:
            self._best_results = results
        if stop or env.iteration == env.end_iteration - 1:  # the one way to set best_iteration
            self._guard.release()
            if _is_dart(env) or self._best_position < 0 or not self.restore_best:
                raise EarlyStopException(env.iteration, results)
            for stopper in self._guard.siblings(self):  # the others' turn does not come
                if stopper.restore_best:
                    stopper._may_restore()
            best: Any = self._best_results or [(data, metric, self.report.best_value, higher)]
            raise EarlyStopException(self._best_position, best)

    def _tell_choice(self, env: CallbackEnv, name: str, trained_on: list[str]) -> None:
        """LightGBM's own stopper watches every metric, and stops for any of them."""
        held_out = [result for result in env.evaluation_result_list or () if result[0] not in trained_on]
        if self.monitor is None and len(held_out) > 1 and not env.params.get("first_metric_only"):
            warnings.warn(
                f"of the {len(held_out)} validation metrics only {name!r} is watched; name one with monitor=",
                stacklevel=2,
            )


def _booster(env: CallbackEnv) -> Booster:
    return env.model if isinstance(env.model, Booster) else env.model.boosters[0]


def _trained_on(model: Booster) -> list[str]:
    """The name of the training set, and those of the evaluation sets that are copies of it."""

    def predictions(data: Any) -> Any:
        caught: list[Any] = []

        def catch(values: Any, _: Any) -> tuple[str, float, bool]:
            """LightGBM shows its predictions on a data set only to a metric."""
            caught.append(np.copy(values))
            return "", 0.0, False

        model.eval(data, "", catch)
        return caught[0]

    sets = zip(model.name_valid_sets, model.valid_sets)
    copies = [name for name, data in sets if same_rows(model.train_set, data, predictions)]
    return [private(model, "_train_data_name", "training", "only its name tells the training set"), *copies]


def _is_dart(env: CallbackEnv) -> bool:
    return any(env.params.get(alias) == "dart" for alias in ("boosting", "boosting_type", "boost"))
