"""Reads pickles that hold an object's raw attributes, and turns them into a saved state of their time.

Format 1 pickled everything that way. Since then only a subclass with its own ``__getstate__`` does.
"""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any

from .._stopping.judge import Judge
from .._stopping.observation import as_step
from .._stopping.record import RunRecord
from .codec import encode
from .migration import Saved, upgrade_evidence
from .stateful import NOT_DATA, Stateful, library_class, saved_name

# Every private attribute that those objects had. Any other belongs to a user's subclass.
OUR_ATTRIBUTES = set(
    """_ahead _at_epoch_end _backup _best_label _best_loss _best_number _best_position _best_results
    _best_step _best_value _best_x _blocks _board _changed _controller _count _counters _dart
    _despite_schedule _early _elapsed _ended _evidence _extra_evals _facts _finished _first _gain _gate
    _history _hops _ids _interrupted _last_change _latest _linear _lock _means _memory _model _monitor _n_read
    _name _named _names _needed _network _non_finite _opening _others _position _progress _reader _reason
    _repeats _replay _resumed _rng _roots _scatters _schedule _settings _shortcut _sign _size _skipped
    _solver_call _step _study _subset _table _tolerance _top _training _trials _undrawn _unmatched
    _validation_freq _voters _waiting _wanted_name _weights _worsening""".split()  # noqa: SIM905
)
# The attributes that held objects of our private classes.
OUR_PARTS = {"_blocks", "_board", "_front", "_history", "_hops", "_neighbours", "_reader", "_schedule"}
OUR_PARTS |= {"_shortcut", "levels", "jitters", "scatters"}


def split_attributes(cls: type[Stateful], old: Saved) -> tuple[Saved | None, Saved]:
    """The saved state in an object's attributes, and the attributes to set as they are."""
    is_since_version_4 = "_is_built" in old or "_run" in old
    is_users_own_class = library_class(cls) is Stateful
    if is_since_version_4 or is_users_own_class:
        return None, old
    name = saved_name(cls)
    if name.startswith("torch."):
        old = old | {"model": old["_network"]}
    if name == "Monitor" and "_facts" in old:
        old = old | {"budget": old["_facts"].budget}
    arguments = {key: old[key] for key in cls._argument_names if key in old}
    options = {key: value for key, value in arguments.items() if key not in NOT_DATA}
    progress = {key: item for key, item in old.items() if key not in options}
    weights = old.get("_weights")
    if isinstance(weights, list):  # under Keras
        weights = {f"arr_{index}": item for index, item in enumerate(weights)}
    saved = {
        "class": name,
        "version": _version_of(old),
        "options": options,
        "kept": {key: value for key, value in arguments.items() if key in NOT_DATA},
        "state": _state_in(progress | {"_signal_state": [old.get("signal")]}),
        "weights": weights,
        "loaded": old.get("_resumed", False),
    }
    if name == "Plateau" and "_step" in old:
        parts = {
            key: getattr(old["_step"], key) for key in ("level", "noise", "scatter", "leaders", "n_params")
        }
        saved["state"]["last_step"] = {key: part for key, part in parts.items() if part is not None}
    return saved, {key: item for key, item in old.items() if key not in {*OUR_ATTRIBUTES, *saved["kept"]}}


def upgrade_attributes(item: Any) -> None:
    """Bring an object up to date that has been given its raw attributes, of version 4 or later."""
    old = vars(item)
    if "_judged_step" in old:  # A Plateau held what its judge now holds.
        judge = Judge()
        judge.caution = item.caution
        judge.last_step = as_step(old.pop("_judged_step"))
        for name in (
            "state",
            "statistic",
            "_evidence",
            "_is_rising",
            "_is_far_above_best",
            "_blocks",
            "_facts",
        ):
            setattr(judge, name.lstrip("_"), old.pop(name))
        item._judge = judge
    if isinstance(old.get("_run"), RunRecord):  # A monitor's run must be tied to its detector again.
        run = item._run
        is_version_4 = "detector" in vars(run)
        if is_version_4:
            run.judge = vars(run).pop("detector")
        item._apply_options()
        if is_version_4:
            upgrade_evidence(run)


def _version_of(attributes: Saved) -> int:
    if "_best_label" in attributes:
        return 3
    return 2 if "_facts" in attributes else 1


def _state_in(attributes: Mapping[str, Any]) -> Saved:
    """Each name in the saved formats was its attribute's, less the underscore."""
    state: Saved = {}
    # Public names first, since "_monitor" is saved as "monitor", which is also an option's name.
    for key, item in sorted(attributes.items(), reverse=True):
        if key in OUR_PARTS and hasattr(item, "__dict__"):
            state[key.lstrip("_")] = _state_in(vars(item))
        elif key == "_whole":
            state["whole"] = [_state_in(vars(blocks)) for blocks in item]
        elif key not in ("_weights", "_network", "model"):
            state[key.lstrip("_")] = encode(item, for_pickle=True)
    if "raised_at" in state:  # a schedule had these two only once it had seen a rate
        state = {"peak": 0.0, "n_spent": 0} | state
    return state


def read_report(old: Saved) -> Saved:
    """The attributes of a report of format 1, in the form that reports are pickled in today."""
    view = old["_view"]
    n_steps = old["n_steps"]
    shown = {"best_index": view.best_index, "mode": view.mode, "name": view.name, "scale": view.statistic}
    history = {"values": view.history.values[:n_steps], "statistics": view.history.statistics[:n_steps]}
    return {key: item for key, item in old.items() if key != "_view"} | {"view": encode(shown | history)}


class Attributes:
    """Holds the attributes of a private class that is no longer where it was pickled."""

    def __setstate__(self, state: object) -> None:
        vars(self).update(state if isinstance(state, dict) else {})  # an Outlook's is a list, and of no use


def stand_in(name: str) -> type:
    """The class to unpickle for one in a module that is gone."""
    if name in ("Blocks", "Means", "Leaderboard", "Shortcut", "Schedule", "Outlook", "Progress"):
        return Attributes
    if name in ("Schedules", "StepHooks"):  # which each fit makes anew
        return Attributes
    if name == "Reach":
        return importlib.import_module("ssconverge.integrations._training.horizon").Horizon  # type: ignore[no-any-return]
    if name == "SteadyStateCallback":
        return importlib.import_module("ssconverge.integrations.scipy").SteadyStateCallback  # type: ignore[no-any-return]
    raise AttributeError(name)
