"""Reads what earlier format versions saved. Nothing else in the package knows of them.

Version 1's state named every private class and attribute. Its pickles were each object's attributes, which
`read_pickle` turns into that state, so that `upgrade` serves both.
"""

from __future__ import annotations

import importlib
import inspect
import sys
from collections.abc import Mapping
from itertools import accumulate
from types import ModuleType
from typing import Any

import numpy as np

from .codec import encode

Saved = dict[str, Any]


def upgrade_from_2(name: str, saved: Mapping[str, Any]) -> Saved:
    """The state of the class `name` in today's format, from that of version 2."""
    state = dict(saved["state"])
    if name == "Monitor":
        rates = state["schedule"]
        peak = max(rates["lr"] or 0.0, rates["lr_at_best"] or 0.0)
        state["schedule"] = rates | {"peak": peak, "n_spent": 0}
        state["best_label"] = ""
    if name.startswith("scipy."):
        state["session"] = state["session"] | {
            "first_x": [],
            "has_rested": False,
            "verdict": "",
            "extra_evals": 0,
        }
        state["session"]["lookout"] = {"levels": [], "due": 0.0, "goal": 0.0}
    if name.startswith("ray."):
        state["courses"] = {}
    if name.partition(".")[0] in ("torch", "lightning", "keras", "transformers"):
        state["average"] = {"n_steps": 0, "n_averaged": 0, "n_evaluated": 0, "marks": {}}
        state["average"]["reach"] = {"distances": []}
    return {**saved, "state": state}


def upgrade(name: str, saved: Mapping[str, Any]) -> Saved:
    """The version 1 state of the class `name` in version 2. Public objects inside it upgrade themselves."""
    state = _unwrapped(saved["state"])
    family = name.partition(".")[0]
    if family in _UPGRADES:
        state = _UPGRADES[family](state)
    if family in ("RFilter", "RArray", "XBarR", "MACD", "FourPoint"):
        state["lesson"] = []
    if family == "BayesianSlope":
        options = saved["options"]
        state["stream"] = encode(np.zeros(0 if options["max_slope"] or options["noise"] else 528))
    if family == "Monitor":
        state["detector"] = _with_records(state, -1 if saved["options"]["mode"] == "max" else 1)
    return {**saved, "state": state}


def _unwrapped(state: Mapping[str, Any]) -> Saved:
    """Drop the class name and version that private parts had."""
    private = ("Blocks", "Means", "History", "Schedule", "Leaderboard", "_scipy_shortcut.Shortcut")
    return {
        name: _unwrapped(item["state"]) if isinstance(item, dict) and item.get("class") in private else item
        for name, item in state.items()
    }


def _plateau(old: Saved) -> Saved:
    blocks = old["blocks"]  # which had no unfiltered records, so the best levels stand in for them
    records = {"record": blocks["best"], "records": list(accumulate(blocks["levels"]["full"], min))}
    n = blocks["n_steps"]
    gain = float(old["gain"])
    change = f"lost at least {-gain:.3g}" if gain < 0 else f"gained at most {gain:.3g}"
    text = (
        f"The last {round(n / 2)} steps {change}; the tolerance for a gain is {float(old['tolerance']):.3g}."
    )
    if old["state"] == "undecided":
        text = "Too little evidence yet"
        text += f": {n} of the {old['needed']:.0f} steps needed." if n < old["needed"] else "."
    return {
        "state": old["state"],
        "statistic": old["statistic"],
        "worsening": old["worsening"],
        "evidence": text,
        "despite_schedule": False,
        "blocks": blocks | {"top": old["top"], "early": old["early"], "whole": [], **records},
        "last_step": {},
    }


def _monitor(old: Saved) -> Saved:
    rates = {"previous": old["schedule"]["lr"], "resting": True, "lr_at_best": None, "raised_at": -1}
    return old | {"reader": {}, "schedule": old["schedule"] | rates}


def _with_records(monitor: Saved, sign: int) -> Any:
    """A monitor's detector, with the records that a `Plateau` alone can only guess."""
    detector = monitor["detector"]
    live = not isinstance(detector, dict)  # as it is in a pickle
    if (detector._saved_as() if live else detector["class"]) != "Plateau":
        return detector
    saved: Saved = detector.state_dict() if live else upgrade("Plateau", detector) | {"version": 2}
    blocks = saved["state"]["blocks"]
    values = monitor["history"]["values"]
    losses = [sign * value for value in values if value is not None]
    losses = losses[max(len(losses) - blocks["n_steps"], 0) :]  # those that the blocks hold
    if bests := list(accumulate(losses, min)):
        blocks |= {"record": bests[-1], "records": bests[blocks["size"] - 1 :: blocks["size"]]}
    if live:
        detector.load_state_dict(saved)
    return detector if live else saved


def _as_search(monitor: Any, kind: str, board: Saved) -> Any:
    """Adapters kept a search's leaderboard beside the monitor, which now holds it."""
    live = not isinstance(monitor, dict)  # as it is in a pickle
    saved: Saved = monitor.state_dict() if live else upgrade("Monitor", monitor) | {"version": 2}
    saved["options"] = saved["options"] | {"kind": kind}
    saved["state"]["reader"] = {"board": board}
    if kind == "trials":
        neighbours = {"best": {}, "best_loss": "inf", "losses": []}
        saved["state"]["reader"] |= {"neighbours": neighbours, "front": {"opening": [], "reach": []}}
        saved["state"]["reader"]["n_params"] = 0
    if live:
        monitor.load_state_dict(saved)
    return monitor if live else saved


def settle_kind(monitor: Any, kind: str) -> None:
    """A solver's saved state did not say whether it had a population. Its next step shows that."""
    if monitor.kind is None and kind != "hops":
        saved = monitor.state_dict()
        saved["options"]["kind"] = kind
        saved["state"]["reader"] = {"first_spread": []}
        monitor.load_state_dict(saved)


def _run(old: Saved) -> Saved:
    return {"position": old.get("position", -1), "mark": ""}


def _scipy(old: Saved) -> Saved:
    hops = old["hops"]["leaders"]
    session = {
        "monitor": _as_search(old["monitor"], "hops", old["hops"]) if hops else old["monitor"],
        "subset": old["subset"],
        "shortcut": old["shortcut"],
        "best_x": old["best_x"],
        "best_hop": hops[0] if hops else "inf",
    }
    return {"run": _run(old), "signal": old["signal_state"][0], "session": session}


def _optuna(old: Saved) -> Saved:
    monitor = _as_search(old["monitor"], "trials", {"leaders": [], "opening": []})
    replay = {"monitor": monitor, "best_trial": old["best_number"], "stop_stands": False}
    replay |= {"note": "", "waiting_for": ""}
    return {"run": _run(old), "signal": old["signal_state"][0], "replay": replay}


def _training(old: Saved) -> Saved:
    return old | {"run": _run(old), "metric": old["name"]}


def _history(monitor: Any) -> Any:
    saved = monitor if isinstance(monitor, dict) else monitor.state_dict()
    return _unwrapped(saved["state"])["history"]["values"]


def _ray(old: Saved) -> Saved:
    return _training(old) | {
        "monitor": _as_search(old["monitor"], "trials", old["board"]),
        "trials": dict(zip(old["ids"], old["trials"])),
        "iterations": {trial: len(_history(monitor)) for trial, monitor in zip(old["ids"], old["trials"])},
        "finished": [trial for trial, finished in zip(old["ids"], old["finished"]) if finished],
    }


_UPGRADES = {"Plateau": _plateau, "Monitor": _monitor, "scipy": _scipy, "optuna": _optuna, "ray": _ray}
_UPGRADES |= dict.fromkeys(("torch", "lightning", "keras", "transformers", "xgboost", "lightgbm"), _training)


# Pickles

# Every private attribute that version 1 had. Any other belongs to a user's subclass.
_ATTRIBUTES = set(
    """_ahead _at_epoch_end _backup _best_loss _best_number _best_position _best_results _best_step
    _best_value _best_x _blocks _board _changed _controller _count _counters _dart _early _elapsed _ended
    _extra_evals _finished _first _gain _gate _history _hops _ids _interrupted _last_change _latest _linear
    _lock _means _memory _model _monitor _n_read _name _named _names _needed _network _non_finite _opening
    _others _position _progress _reason _repeats _replay _resumed _rng _roots _scatters _schedule _settings
    _shortcut _sign _size _skipped _solver_call _step _study _subset _table _tolerance _top _training _trials
    _undrawn _unmatched _validation_freq _voters _waiting _wanted_name _weights _worsening""".split()  # noqa: SIM905
)
_PARTS = ("_blocks", "_board", "_history", "_hops", "_schedule", "_shortcut", "levels", "jitters", "scatters")


def is_current(name: str, attributes: Mapping[str, Any]) -> bool:
    """Whether these raw attributes are those of today's class, which a subclass may pickle itself."""
    return bool({"_run", "_reader", "_facts"} & {*attributes}) and name.partition(".")[0] in _UPGRADES


def read_pickle(
    name: str, options: tuple[str, ...], kept: tuple[str, ...], old: Saved
) -> tuple[Saved, Saved]:
    """The version 1 state in an object's pickled attributes, and the attributes that are not ours."""
    if name.startswith("torch."):
        old = old | {"model": old["_network"]}
    weights = old.get("_weights")  # a list under Keras
    fields = {key: item for key, item in old.items() if key not in options}
    saved = {
        "class": name,
        "version": 1,
        "options": {key: old[key] for key in options if key in old},
        "kept": {key: old[key] for key in kept if key in old},
        "state": _state_in(fields | {"_signal_state": [old.get("signal")]}),
        "weights": {f"arr_{i}": item for i, item in enumerate(weights)}
        if isinstance(weights, list)
        else weights,
        "loaded": old.get("_resumed", False),
    }
    return saved, {key: item for key, item in old.items() if key not in (*_ATTRIBUTES, *kept)}


def _state_in(attributes: Mapping[str, Any]) -> Saved:
    state = {}
    # Public names first, since "_monitor" is saved as "monitor", which is also an option's name.
    for key, item in sorted(attributes.items(), reverse=True):
        is_part = key in _PARTS and hasattr(item, "__dict__")
        if key not in ("_weights", "_network", "model"):
            state[key.lstrip("_")] = _state_in(vars(item)) if is_part else encode(item, for_pickle=True)
    return state


def read_report(old: Saved) -> Saved:
    """A pickled report's attributes, in the form that reports are pickled in today."""
    view, n = old["_view"], old["n_steps"]
    shown = {"best_index": view.best_index, "mode": view.mode, "name": view.name, "scale": view.statistic}
    shown |= {"unit": "steps", "left": None}
    history = {"values": view.history.values[:n], "statistics": view.history.statistics[:n]}
    return {key: item for key, item in old.items() if key != "_view"} | {"view": encode(shown | history)}


def add_new_parameters(estimator: Any) -> None:
    """Give an unpickled scikit-learn wrapper the defaults of parameters that are newer than its pickle."""
    for cls in type(estimator).__mro__:
        if cls.__module__.startswith("ssconverge.") and "__init__" in vars(cls):
            for name, parameter in inspect.signature(cls).parameters.items():
                vars(estimator).setdefault(name, parameter.default)


class _Gone:
    """Holds the attributes of a private class that is no longer where version 1 pickled it."""

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else {})  # an Outlook's is a list, and of no use


class _Moved(ModuleType):
    """Stands in for a module that version 1 pickles name."""

    def __getattr__(self, name: str) -> Any:
        if name in ("Blocks", "Means", "Leaderboard", "Shortcut", "Schedule", "Outlook", "Progress"):
            return _Gone
        if name == "SteadyStateCallback":
            return importlib.import_module("ssconverge.integrations.scipy").SteadyStateCallback
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


for _name in (
    "_schedule",
    "_search",
    "detectors._blocks",
    "integrations._scipy_callback",
    "integrations._scipy_shortcut",
    "_progress",
):
    sys.modules[f"ssconverge.{_name}"] = _Moved(f"ssconverge.{_name}")
