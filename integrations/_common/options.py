"""The check and the documentation of each option that adapters share, beside the monitor's own."""

from __future__ import annotations

from functools import partial

from ssconverge import _checks, _options
from ssconverge._options import C, Option, optional

OPTIONS = _options.OPTIONS | {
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
        optional(partial(_checks.choice, allowed=("min", "max"))),
        '{"min", "max"}, optional',
        "Whether lower or higher is better. By default the framework or a clear name says which.",
    ),
    "restore_best": Option(
        _checks.flag,
        "bool",
        "Whether to keep a copy of the best weights in main memory, and load it when training ends.",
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
