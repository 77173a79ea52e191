"""The check and the documentation of each option that adapters share, beside the monitor's own."""

from __future__ import annotations

from typing import Any

from ssconverge import _checks, _options
from ssconverge._options import C, Option, optional


def _mode(name: str, value: Any) -> str | None:
    """Keras's own stopper has "auto" for what we do by default."""
    return None if value is None or value == "auto" else _checks.choice(name, value, ("min", "max"))


def _verbose(name: str, value: Any) -> bool:
    """The frameworks' own stoppers take a level."""
    return value > 0 if type(value) is int else _checks.flag(name, value)


OPTIONS = _options.OPTIONS | {
    "verbose": _options.OPTIONS["verbose"]._replace(check=_verbose),
    "signal": Option(
        optional(_checks.function), "callable, optional", "Measures the noise at the present point."
    ),
    "confirm": Option(
        _checks.flag,
        "bool",
        "Whether a drop-in may evaluate the objective itself: to measure its noise, to check that the solver "
        "has not stalled, and to pick the best of noisy candidates. Without that it stops much later.",
    ),
    "monitor": Option(
        optional(_checks.text),
        "str, optional",
        'The metric to watch; by default the validation loss, such as "val_loss".',
    ),
    "mode": Option(
        _mode,
        '{"min", "max"}, optional',
        "Whether lower or higher is better. By default the framework or a clear name says which.",
    ),
    "restore_best": Option(
        _checks.flag,
        "bool",
        "Whether to bring back the best model when training ends. Its weights are kept in main memory.",
    ),
    "average": Option(
        _checks.flag,
        "bool",
        "Whether to keep a running average of the weights, validate that, and return the best average. It is "
        "usually better than any epoch's own weights, and settles sooner. Training itself is unchanged.",
    ),
    "wait_for_schedule": Option(
        _checks.flag,
        "bool",
        "Whether a plateau waits while the learning rate has a change ahead, or cuts that still help.",
    ),
    "strict": Option(
        _checks.flag,
        "bool",
        "Whether it is an error if the first evaluation lacks the metric. Later ones only give a warning.",
    ),
    "sync": Option(
        _checks.flag,
        "bool",
        "Under torch.distributed, whether to average each value over the ranks, which must then all call.",
    ),
}
# The options that every adapter hands to its monitor, and saves.
FOR_MONITOR = ("budget", "ideal", "min_gain", "caution", "warmup")


def documented(cls: C) -> C:
    return _options.documented(cls, OPTIONS)
