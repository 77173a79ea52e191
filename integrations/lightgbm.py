"""Steady-state stopping for LightGBM."""

from __future__ import annotations

from typing import Any

from ssconverge._extras import needs

with needs("lightgbm"):
    from lightgbm import Booster
    from lightgbm.callback import CallbackEnv, EarlyStopException

from ._booster import PARAMETERS, BoosterAdapter, warn_of_dart

__all__ = ["SteadyStateCallback"]


class SteadyStateCallback(BoosterAdapter):
    __doc__ = f"""Stop LightGBM on steady state, in place of ``early_stopping``.

    However training ends, the model gets its ``best_iteration``, which predictions use. To resume,
    pass ``init_model`` and load the callback's `state_dict`.

    Parameters
    ----------
    {PARAMETERS}
    """

    order = 30  # as LightGBM's own early stopping: after the callbacks that log and record
    before_iteration = False
    _best_results: Any = None

    def __call__(self, env: CallbackEnv) -> None:
        dart = any(env.params.get(alias) == "dart" for alias in ("boosting", "boosting_type", "boost"))
        if env.iteration == env.begin_iteration:
            self._begin(env.iteration)
            self._best_results = None
            if dart:
                warn_of_dart()
        results: Any = env.evaluation_result_list or []
        trained_on = [env.model._train_data_name] if isinstance(env.model, Booster) else []
        data, metric, value, higher = tuple(
            results[self._choose([(r[0], r[1]) for r in results], trained_on)]
        )[:4]
        self._watch(f"{data}-{metric}", "max" if higher else "min")
        stop = self._step(float(value), env.iteration)
        if self._best_position == env.iteration:
            self._best_results = results
        if stop or env.iteration == env.end_iteration - 1:  # the one way to set best_iteration
            if dart or self._best_position < 0:
                raise EarlyStopException(env.iteration, results)
            best: Any = self._best_results or [(data, metric, self.report.best_value, higher)]
            raise EarlyStopException(self._best_position, best)
