"""Brings the state that an earlier format saved up to today's. It is imported only when one is loaded."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import accumulate, takewhile
from typing import Any

import numpy as np

from .._stopping.judge import DetectorJudge, Judge
from .._stopping.observation import as_step
from .._stopping.record import RunRecord
from .._stopping.rules.trials import RANGE_OVER_GAP
from .codec import encode
from .stateful import saved_name

Saved = dict[str, Any]
NETWORK_FAMILIES = "torch", "lightning", "keras", "transformers"


def upgrade(name: str, saved: Mapping[str, Any]) -> Mapping[str, Any]:
    """The state of the class `name` in today's format. Public objects inside it upgrade themselves."""
    for step in (_from_version_1, _from_version_2, _from_version_3, _from_version_4)[saved["version"] - 1 :]:
        saved = step(name, saved)
    return saved


def _from_version_4(name: str, saved: Mapping[str, Any]) -> Saved:
    state = dict(saved["state"])
    if name == "Monitor":
        state |= {
            "judge": encode(Judge()),
            "overruled_at": 0,
            "overruled_by": "",
            "is_out_of_patience": False,
        }
    if name.startswith("scipy."):
        session = state["session"]
        state["session"] = session | {"offset": session["offset"] | {"last_x": []}}
    if name.partition(".")[0] in NETWORK_FAMILIES:
        state["signal"] = None
    return {**saved, "state": state}


def upgrade_evidence(run: RunRecord) -> None:
    """Complete the evidence of a monitor that has been loaded from version 4 or earlier."""
    if run.own_judge is not None:
        _rebuild_blocks(run, run.own_judge)
        return
    judge = getattr(run.judge, "_judge", run.judge)  # A subclass of Plateau holds its judge.
    if not isinstance(judge, Judge):
        return
    # A search kept its own measures in the field `noise`.
    step = judge.last_step
    if run.facts.kind in ("trials", "hops"):
        judge.last_step = as_step(step, noise=None, start_up_gap=(step.noise or 0.0) / RANGE_OVER_GAP)
    elif run.facts.kind == "population" and step.leaders is not None:
        judge.last_step = as_step(step, noise=None, spread=step.noise)
    else:
        judge.last_step = as_step(step)


def _rebuild_blocks(run: RunRecord, judge: DetectorJudge) -> None:
    """Make the blocks from the history, since a monitor kept none beside one of the papers' detectors."""
    # The history lacks the leading values of these kinds, so their waits begin again.
    if run.facts.kind in ("trials", "population"):
        return
    values = np.array(run.history.values)
    steps = np.flatnonzero(~np.isnan(values))
    steps = steps[steps >= run.warmup]
    repeats = list(takewhile(lambda step: values[step] == values[steps[0]], steps))
    if len(repeats) > 1:
        steps = steps[len(repeats) :]
    had_verdict = False
    for step in steps:
        has_verdict = not np.isnan(run.history.statistics[step])
        if had_verdict and not has_verdict:  # The evidence was restarted here.
            judge.blocks = judge.blocks.restarted()
        had_verdict = has_verdict
        judge.blocks.add(run.sign * float(values[step]), 0.0)


def _from_version_3(name: str, saved: Mapping[str, Any]) -> Saved:
    state = dict(saved["state"])
    if name == "Monitor":
        state["schedule"] = state["schedule"] | {"waiting_for": _wait_in(state["schedule"]["waiting_for"])}
        state["ideal_is_guess"] = False
    if name.startswith("scipy."):
        old = state["session"]
        offset = old["lookout"] | {"first_x": old["first_x"], "has_rested": old["has_rested"]}
        ending = {
            "evidence": old["verdict"],
            "is_done": bool(old["verdict"]),
            "is_vetoed": False,
            "best_value": None,
        }
        state["session"] = old | {"offset": offset, "ending": ending}
    if name.startswith("optuna."):
        state["replay"] = state["replay"] | {"looks_noisy": False}
    return {**saved, "state": state}


def _wait_in(words: str) -> dict[str, str]:
    """Version 3 kept what a stop waits for as the words of the report."""
    known = {
        "a scheduled change of the learning rate": "rate_change",
        "a scheduled drop of the learning rate": "rate_drop",
        "the learning rate to finish its decay": "end_of_decay",
        "another cut of the learning rate": "rate_cut",
        "the learning rate to come down again": "end_of_high_rate",
    }
    if words in known:
        return {"schedule": known[words]}
    return {"caller": words} if words else {}


def _from_version_2(name: str, saved: Mapping[str, Any]) -> Saved:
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
    if name.partition(".")[0] in NETWORK_FAMILIES:
        state["average"] = {"n_steps": 0, "n_averaged": 0, "n_evaluated": 0, "marks": {}}
        state["average"]["reach"] = {"distances": []}
    return {**saved, "state": state}


def _from_version_1(name: str, saved: Mapping[str, Any]) -> Saved:
    """Version 1 named every private class and attribute."""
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
    if (saved_name(type(detector)) if live else detector["class"]) != "Plateau":
        return detector
    saved: Saved = detector.state_dict() if live else _from_version_1("Plateau", detector) | {"version": 2}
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
    saved: Saved = monitor.state_dict() if live else _from_version_1("Monitor", monitor) | {"version": 2}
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
    if kind != "hops":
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
