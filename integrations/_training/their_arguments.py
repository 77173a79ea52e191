"""Answers the arguments of the frameworks' own stoppers, which a newcomer often leaves in place."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Init = TypeVar("Init", bound=Callable[..., None])

SAME_MEANING = {
    "restore_best_weights": "restore_best",
    "save_best": "restore_best",
    "start_from_epoch": "warmup",
    "metric_name": "monitor",
}
AS_PATIENCE = "leave it out, or pass patience= as an upper limit on the wait after the best step"
MIN_GAIN = "leave it out, or pass min_gain=, which is the least that all the rest of the run must gain"
ALWAYS = "leave it out: NaN is always checked for, at each evaluation, and only the first rank prints"
REMEDIES = {
    **dict.fromkeys(("early_stopping_patience", "rounds", "stopping_rounds"), AS_PATIENCE),
    "patience": "leave it out, or pass caution=2 for later cuts and a later, safer stop",
    **dict.fromkeys(("min_delta", "early_stopping_threshold", "threshold"), MIN_GAIN),
    **dict.fromkeys(("check_finite", "check_on_train_epoch_end", "log_rank_zero_only"), ALWAYS),
    **dict.fromkeys(
        ("baseline", "divergence_threshold"), "leave it out: a lasting rise or NaN stops the run"
    ),
    "stopping_threshold": "pass ideal= and min_gain=: a run stops once it is that near to its ideal",
    "maximize": "pass mode='max' or mode='min'",
    "data_name": "name the data set in monitor=, as in 'validation_0-rmse'",
    "first_metric_only": "leave it out: one metric is watched, the first unless monitor= names another",
}


def taking_their_arguments(init: Init) -> Init:
    """Accept those that mean the same as one of ours, and for the others name the replacement."""
    parameters = list(inspect.signature(init).parameters.values())[1:]
    ours = {parameter.name for parameter in parameters}
    takes_positional = parameters[0].kind is inspect.Parameter.POSITIONAL_OR_KEYWORD

    @functools.wraps(init)
    def checked_init(self: object, *args: Any, **options: Any) -> None:
        who = type(self).__name__
        if args and not takes_positional:
            if len(args) > 1 or not isinstance(args[0], str) or "monitor" in options:
                raise TypeError(
                    f"{who}() takes its options by name. If {args[-1]!r} is a patience, {AS_PATIENCE}"
                )
            options["monitor"] = args[0]
            args = ()
        for name in sorted(options.keys() - ours):
            same = SAME_MEANING.get(name, "")
            if same not in ours:
                raise TypeError(
                    f"{who}() has no option {name!r}; {REMEDIES.get(name, f'it has {sorted(ours)}')}"
                )
            if same in options:
                raise TypeError(f"{who}() got both {name}= and {same}=, which mean the same; leave one out")
            options[same] = options.pop(name)
        init(self, *args, **options)

    return checked_init  # type: ignore[return-value]
