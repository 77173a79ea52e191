"""Builds docs/reference.md from the docstrings: ``python docs/build_reference.py``, with every extra."""

import enum
import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path

ADAPTERS = "scipy optuna sklearn torch lightning keras transformers xgboost lightgbm ray"
MODULES = ["ssconverge", *(f"ssconverge.integrations.{name}" for name in ADAPTERS.split())]
SHARED = {"state_dict", "load_state_dict", "report"}  # said once, in the introduction
HOOKS = ("take_facts", "restart_evidence", "explain_verdict")
INTRODUCTION = """# Reference

Built from the docstrings by `docs/build_reference.py`. Names that are not on this page are private.

Every detector, signal, monitor and callback [can be saved](saved-state.md). Every callback has a `report`.
"""


def signature(function):
    found = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=plain, return_annotation=found.empty))


def markdown(docstring):
    """NumPy's sections become lists. Examples stay in ``help()``."""
    summary, *sections = re.split(r"\n\n(\w+)\n-+\n", inspect.cleandoc(docstring).replace("``", "`"))
    parts = [summary]
    for title, body in zip(sections[::2], sections[1::2]):
        if title == "References":
            parts.append(body)
        elif title in ("Parameters", "Attributes"):
            entries = re.findall(r"^(\S.*?)(?: : .*)?\n((?: +.*\n?)+)", body, re.MULTILINE)
            parts.append("\n".join(f"- `{name}`: {' '.join(text.split())}" for name, text in entries))
    return "\n\n".join(parts)


def members(item):
    """The documented members that a class does not owe to Detector, or to a framework."""
    seen = set(SHARED)
    for owner in item.__mro__:
        if owner.__module__.startswith("ssconverge") and (owner is item or owner.__name__ != "Detector"):
            for name, raw in vars(owner).items():
                common = name in ("update", "run", "reset", *HOOKS) and "Detector" in [
                    c.__name__ for c in item.__mro__[1:]
                ]
                if not name.startswith(("_", "set_")) and name not in seen and not common:
                    seen.add(name)
                    if isinstance(raw, property | cached_property) and raw.__doc__:
                        yield name, raw.__doc__
                    elif inspect.isroutine(raw) and raw.__doc__:
                        yield name + signature(getattr(item, name)), raw.__doc__


def page():
    parts = [INTRODUCTION.strip()]
    for module in map(importlib.import_module, MODULES):
        parts += [f"## {module.__name__}", markdown(module.__doc__)]
        for name in module.__all__:
            item, is_class = getattr(module, name), inspect.isclass(getattr(module, name))
            if is_class and issubclass(item, enum.Enum):
                parts += [f"### `{name}`", f"{item.__doc__} {', '.join(f'`{m.name}`' for m in item)}."]
                continue
            call = (
                ""
                if name in ("Detector", "Report", "Trace")
                else signature(item.__init__ if is_class else item)
            )
            parts += [f"### `{name}`", *[f"`{name}{call}`"] * bool(call), markdown(item.__doc__)]
            for member, text in members(item) if is_class else ():
                parts.append(f"**`.{member}`** {markdown(text)}")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(page(), "utf-8")
