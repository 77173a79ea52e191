"""Supplies the private modules that pickles of earlier releases name, and that have since moved or gone."""

from __future__ import annotations

import importlib
import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each old name has the module that now holds its classes. Both are within the package.
MOVED = {
    "_observation": "_stopping.observation",
    "_record": "_stopping.record",
    "_report": "_stopping.report",
    "_rules": "_stopping.rules",
    "_rules.base": "_stopping.rules.base",
    "_rules.blocks": "_stopping.rules.blocks",
    "_rules.forecast": "_stopping.rules.forecast",
    "_rules.front": "_stopping.rules.front",
    "_rules.hops": "_stopping.rules.hops",
    "_rules.leaderboard": "_stopping.rules.leaderboard",
    "_rules.population": "_stopping.rules.population",
    "_rules.state": "_stopping.state",
    "_rules.trials": "_stopping.rules.trials",
    "_schedules": "_stopping.schedules",
    "_state": "_saving.stateful",
    "_stretches": "_offline.stretches",
    "_stretches.frames": "_offline.stretches.frames",
    "_trace": "detectors._trace",
    "_verdict": "_stopping.verdict",
}
# The classes of these modules are replaced by stand-ins, which only hold their attributes.
GONE = {
    "_progress",
    "_schedule",
    "_search",
    "detectors._blocks",
    "integrations._scipy_callback",
    "integrations._scipy_shortcut",
    "integrations._training.keras_parts",
    "integrations._training.reach",
    "integrations._training.torch_hooks",
}


class Finder:
    """A finder and loader for `sys.meta_path`. Python asks it only for a module that it has not found."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, inner_name = name.partition(".")
        if package == "ssconverge" and (inner_name in MOVED or inner_name in GONE):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        from .old_pickles import stand_in

        new_name = MOVED.get(module.__name__.removeprefix("ssconverge."))
        if new_name is None:
            vars(module)["__getattr__"] = stand_in
        else:
            vars(module)["__getattr__"] = partial(getattr, importlib.import_module(f"ssconverge.{new_name}"))


def install_finder() -> None:
    sys.meta_path.append(Finder())
