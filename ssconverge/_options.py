"""The check and the documentation of each option that the monitor and the adapters share."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

from . import _checks

Check = Callable[[str, Any], Any]
C = TypeVar("C", bound=type)


class Option(NamedTuple):
    check: Check
    accepts: str
    text: str


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


OPTIONS = {
    "budget": Option(
        optional(partial(_checks.integer, minimum=1)),
        "int, optional",
        "The most steps that the run may take. It may stop once the rest of them would gain little. A "
        "curve is not judged in the first 15% of them, up to 40 steps. Adapters fill it in where their "
        "framework knows it.",
    ),
    "ideal": Option(
        optional(_checks.number),
        "float, optional",
        "The best value possible, such as 0 for a loss or 1 for an accuracy. A run that reaches it stops. "
        "If a value is better still, it is ignored from then on.",
    ),
    "min_gain": Option(
        optional(partial(_checks.real, zero=True)),
        "float, optional",
        "A remaining gain under this, in the objective's units, is nothing to you.",
    ),
    "caution": Option(
        _checks.real,
        "float",
        "More is later and safer: 2 halves each tolerance and doubles each wait. It never gives an earlier "
        "stop.",
    ),
    "detector": Option(
        lambda name, value: value,  # making a copy of it is the check
        "Detector, optional",
        "Another test for steady state than `Plateau`. Each run works on a fresh copy of it.",
    ),
    "warmup": Option(
        partial(_checks.integer, minimum=0),
        "int",
        "How many opening steps to leave out. They are no evidence and cannot stop the run. Unless they are "
        "trials, they give up the best value to the first finite one that follows.",
    ),
    "verbose": Option(
        _checks.flag,
        "bool",
        "Whether to print a line of progress at the first step, every ten seconds, and at the stop.",
    ),
}


def checked(arguments: Mapping[str, Any], table: Mapping[str, Option] = OPTIONS) -> dict[str, Any]:
    """Those of a constructor's arguments that are in `table`, checked."""
    return {name: table[name].check(name, value) for name, value in arguments.items() if name in table}


def documented(cls: C, table: Mapping[str, Option] = OPTIONS) -> C:
    """Put the options that a class takes and does not describe itself in place of "..." in its docstring."""
    text = inspect.cleandoc(cls.__doc__ or "")
    entries = [
        f"{name} : {table[name].accepts}\n{textwrap.indent(textwrap.fill(table[name].text, 100), '    ')}"
        for name in inspect.signature(cls.__init__).parameters  # type: ignore[misc]
        if name in table and f"\n{name} : " not in text
    ]
    cls.__doc__ = text.replace("\n...", "\n" + "\n".join(entries), 1)
    return cls
