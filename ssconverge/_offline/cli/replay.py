"""``ssconverge replay``: where a logged run would have been stopped."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import Detector, Monitor, Report
from ..._checks import Floats, Mode
from ..._stopping.metric_names import FilledIn, direction, guess_ideal, is_training, likely_direction
from ..._stopping.schedules import MIN_RELATIVE_CHANGE
from ..logs import LogError, Table, series
from ..logs.choice import obvious
from ..logs.table import Column, key, listed
from .common import make_detector, read, save_plot, show

PATIENCES = (5, 10, 20)


@dataclass
class Outcome:
    name: str
    report: Report
    values: Floats  # the whole run's objective, as the monitor would have recorded it
    notes: list[str]
    counter: str  # the log's own name for its steps, and
    counts: Floats  # their numbers


def run(args: argparse.Namespace) -> None:
    detector = make_detector(args.detector, args.caution)
    log = read(args, args.file)
    if not isinstance(log, Table):
        outcome = _storage(log, args, detector)
    elif log.find(["number"]) and (
        log.find(["state"]) or any(key(c.name).startswith("params ") for c in log.columns)
    ):
        outcome = _dataframe(log, args, detector)
    else:
        outcome = _curve(log, args, detector)
    if args.plot:
        from ..._showing.plots import plot_report

        report = outcome.report
        save_plot(args.plot, lambda ax: plot_report(report, ax, outcome.values[report.n_steps :]))
    result = _summary(outcome)
    show(args, result, _lines(outcome, result))


def _curve(table: Table, args: argparse.Namespace, detector: Detector) -> Outcome:
    column = series.named(table, args.column) if args.column else obvious(table, bool(args.mode))
    if not args.column and is_training(column.name):
        table.notes.append(
            f"No validation loss is logged, so the training metric {column.name!r} is watched."
        )
    if column.rows.size == 1:
        table.notes.append(
            "Only one value is logged. If a progress bar overwrote the others, replay a CSV log."
        )
    order = series.in_order(table, column)
    values, rows = column.values[order], column.rows[order]
    mode = args.mode or _mode(table, column, values, curve=True)
    options = _options(args, len(values), detector, guess_ideal(column.name, mode))
    counter, counts = _counter(table, column, rows)
    unit = _unit(counter, counts)
    monitor = Monitor(kind="curve", mode=mode, name=column.name, unit=unit, likely_ideal=0, **options)
    rates = series.rates(table, column, rows)
    if rates is None:
        if monitor.run(values) and table.find(series.EPOCHS):
            table.notes.append(
                "No learning rate is logged. If it had a schedule, an adapter would wait for that."
            )
    else:  # the log knows the schedule's future, as a framework's scheduler does
        lowest, highest = (way.accumulate(rates[::-1])[::-1] for way in (np.minimum, np.maximum))
        ahead = highest - lowest > MIN_RELATIVE_CHANGE * highest
        monitor.run(values, lr=rates, hold=ahead)
        if ahead.any():
            until = f"{counter or 'evaluation'} {counts[ahead.sum()]:.10g}"
            table.notes.append(f"The learning rate changes until {until}, and a plateau waits for that.")
    report = monitor.report
    if counter and report.best_step is not None:
        report = _with_label(report, f"{counter} {counts[report.best_step]:.10g}")
    return Outcome(column.name, report, values, table.notes, counter, counts)


def _counter(table: Table, column: Column, rows: NDArray[np.int64]) -> tuple[str, Floats]:
    """The log's own name for its steps, if it has one, and their number at each of the rows."""
    counter = series.step_column(table)
    if counter is None or counter is column or counter.name == "column 1":
        return "", np.arange(len(rows), dtype=float)
    return counter.name.lower(), counter.at(rows)


def _unit(counter: str, counts: Floats) -> str:
    """What the values are counted in: the log's own steps, if each of those has one value."""
    if not counter or np.any(np.diff(counts) != 1):
        return "evaluations"
    word = key(counter).rpartition(" ")[2].removesuffix("s")
    return "iterations" if word == "iter" else f"{word}s"


def _with_label(report: Report, best_label: str) -> Report:
    return replace(report, _view=replace(report._view, best_label=best_label))


def _options(
    args: argparse.Namespace, length: int, detector: Detector, known: FilledIn | None = None
) -> dict[str, Any]:
    return {
        "budget": max(length, 1) if args.budget is None else args.budget,
        "ideal": known if args.ideal is None else args.ideal,
        "min_gain": args.min_gain,
        "detector": detector,
    }


def _mode(table: Table, column: Column, values: Floats, curve: bool = False) -> Mode:
    """What the name says. An export calls its column "Value", and has the metric in the file's name."""
    nameless = not table.named or key(column.name) == "value"
    name = Path(table.source_name).stem if nameless else column.name
    mode = direction(name)
    if (mode is None or nameless) and (shown := _mode_of_best(table, column)):
        return shown
    likely = likely_direction(name)
    if mode is None and likely is not None:
        better = "Lower" if likely == "min" else "Higher"
        table.notes.append(f"{better} is taken to be better, going by {name!r}; if it is not, pass --mode.")
        return likely
    if mode is not None:
        if nameless:
            table.notes.append(
                f"The file's name says that {'lower' if mode == 'min' else 'higher'} is better."
            )
        return mode
    finite = values[np.isfinite(values)]
    third = len(finite) // 3
    if table.named and third >= 10 and np.median(finite[-third:]) > np.quantile(finite[:third], 0.75):
        raise LogError(
            f"{column.name!r} rises, and its name does not say whether that is good; pass --mode min or max"
        )
    if curve and len(finite) > 2 and np.ptp(finite) > 0 and not _falls(finite):
        raise LogError(
            f"neither name nor curve says which way {column.name!r} improves; pass --mode min or max"
        )
    table.notes.append("Lower is taken to be better; if it is not, pass --mode max.")
    return "min"


def _mode_of_best(table: Table, column: Column) -> Mode | None:
    """CatBoost and Optuna print the best value so far, which shows the direction."""
    best = table.find(["best"])
    if best is None or best is column or best.fault:
        return None
    if np.isin(best.values, column.values).any():
        values = column.at(best.rows)
    elif table.has_rounds:  # the same metric, on another set
        values = best.values
    else:
        return None
    is_lower = (best.values < values).any() or (best.values[1:] < best.values[:-1]).any()
    is_higher = (best.values > values).any() or (best.values[1:] > best.values[:-1]).any()
    if is_lower == is_higher:
        return None
    return "min" if is_lower else "max"


def _falls(values: Floats) -> bool:
    """Whether the run spends most of its time below where it began."""
    start = np.median(values[:3]) if len(values) > 10 else values[0]
    return bool(np.mean(values[1:] < start) > 0.75)


def _dataframe(table: Table, args: argparse.Namespace, detector: Detector) -> Outcome:
    from ..logs.studies import trials_of

    objectives = [c for c in table.columns if key(c.name).split(" ")[0] in ("value", "values")]
    state = table.find(["state"])
    if state and not objectives and set(state.texts.values()) <= {"PRUNED", "FAIL"}:
        raise LogError("no trial is complete")
    if not args.column and len(objectives) != 1:
        raise LogError(f"choose one objective with --column, from {listed(objectives or table.columns)}")
    column = series.named(table, args.column) if args.column else objectives[0].checked()
    if any("constraint" in key(other.name) for other in table.columns):
        table.notes.append(
            "Constraints are not read from a table, so infeasible trials count; replay the storage."
        )
    if state and any("PRUNED" in text.upper() for text in state.texts.values()):
        table.notes.append(
            "Pruned trials are left out, though a live callback counts them; replay the storage."
        )
    trials = trials_of(table, column)
    mode = args.mode or _mode(table, column, np.array([trial.value for trial in trials], float))
    options = _options(args, len(table.find(["number"]).rows), detector)  # type: ignore[union-attr]
    return _trials(column.name, trials, [1.0 if mode == "min" else -1.0], options, table.notes)


def _storage(studies: dict[str, Any], args: argparse.Namespace, detector: Detector) -> Outcome:
    from ssconverge.integrations.optuna._replay import finishing_order, signs_of

    if args.column in studies:
        names = [args.column]
    elif args.column in (None, "value"):
        names = list(studies)
    else:
        names = []
    if len(names) != 1:
        raise LogError(
            f"choose a study with --column, from {list(studies)}" if studies else "the storage holds no study"
        )
    signs = signs_of(studies[names[0]])
    if args.mode and signs != [1.0 if args.mode == "min" else -1.0]:
        raise LogError(f"--mode {args.mode} is not the direction stored with the study; leave it out")
    trials = sorted(studies[names[0]].get_trials(deepcopy=False), key=finishing_order)
    notes = ["The objective is the hypervolume of the study's front."] if len(signs) > 1 else []
    return _trials(
        names[0], trials, signs, _options(args, len(trials), detector), notes, studies[names[0]].user_attrs
    )


def _trials(
    name: str,
    trials: list[Any],
    signs: list[float],
    options: dict[str, Any],
    notes: list[str],
    stored: Any = None,
) -> Outcome:
    from ssconverge.integrations.optuna._replay import Replay, is_complete_and_feasible, is_evidence
    from ssconverge.integrations.optuna._stored import stored_sampling

    if not any(map(is_complete_and_feasible, trials)):
        raise LogError("no trial is complete, finite and feasible")
    replay = Replay(
        signs,
        partial(Monitor, name=name, unit="trials", **options, warmup=stored_sampling(stored or {}).start_up),
    )
    first_stop = None
    for trial in filter(is_evidence, trials):
        replay.add(trial)
        if first_stop is None and replay.report.stopped:
            first_stop = replay.report
    values = np.array(replay.report._view.history.values)
    report = first_stop or replay.report
    numbers = np.array([trial.number for trial in replay.trials], float)
    return Outcome(name, _with_label(report, f"trial {report.best_step}"), values, notes, "trial", numbers)


def _summary(outcome: Outcome) -> dict[str, Any]:
    report = outcome.report
    mode = report._view.mode
    finite = outcome.values[np.isfinite(outcome.values)]
    overall = missed = None
    if finite.size:
        overall = float(finite.min() if mode == "min" else finite.max())
    if overall is not None and report.best_value is not None:
        missed = abs(overall - report.best_value)
    return {
        "column": outcome.name,
        "mode": mode,
        "n_values": len(outcome.values),
        "stopped": report.stopped,
        "reason": report.reason.value,
        "n_steps": report.n_steps,
        "best_step": report.best_step,
        "best_value": report.best_value,
        "best_overall": overall,
        "saved": 1 - report.n_steps / len(outcome.values),
        "missed_gain": missed,
        "expected_gain": report.expected_gain,
        "gain_bound": report.gain_bound,
        "patience": [_patience(outcome.values, mode, wait) for wait in PATIENCES] if finite.size else [],
        "notes": outcome.notes,
    }


def _patience(values: Floats, mode: str, wait: int) -> dict[str, Any]:
    """What stopping after `wait` steps with no new best would have done."""
    sign = 1 if mode == "min" else -1
    best = np.minimum.accumulate(np.where(np.isfinite(values), sign * values, np.inf))
    stale = best[wait:] == best[:-wait]
    n = wait + int(stale.argmax()) + 1 if stale.any() else len(values)
    return {
        "patience": wait,
        "n_steps": n,
        "best_value": float(sign * best[n - 1]),
        "saved": 1 - n / len(values),
        "missed_gain": float(best[n - 1] - best[-1]),
    }


def _lines(outcome: Outcome, result: dict[str, Any]) -> Iterator[str]:
    report = outcome.report
    better = "lower" if result["mode"] == "min" else "higher"
    yield f"Read {result['n_values']} values of {outcome.name!r}; {better} is better."
    yield from str(report).splitlines()
    if report.stopped:
        yield from _consequences(outcome, result)
    if result["patience"] and report.best_value is not None:
        yield ""
        yield f"{'Rule':<12}{report._view.unit.capitalize():>12}{'Saved':>7}{'Best value':>13}{'Missed':>11}"
        for name, row in [
            ("ssconverge", result),
            *((f"patience {r['patience']}", r) for r in result["patience"]),
        ]:
            yield "{:<12}{n_steps:>12}{saved:>7.0%}{best_value:>13.6g}{missed_gain:>11.3g}".format(
                name, **row
            )


def _consequences(outcome: Outcome, result: dict[str, Any]) -> Iterator[str]:
    report = outcome.report
    place = ""
    if outcome.counter:
        place = (
            f" at {outcome.counter} {outcome.counts[report.n_steps - 1]:.10g} of {outcome.counts[-1]:.10g}"
        )
    yield f"Stopping{place} saves {result['saved']:.0%} of the run."
    if result["missed_gain"]:
        gain, reached = result["missed_gain"], result["best_overall"]
        yield f"The rest of the run still gained {gain:.3g}, and reached {reached:.6g}."
    elif result["missed_gain"] is None and result["best_overall"] is not None:
        yield f"The rest of the run recovered, and reached {result['best_overall']:.6g}."
    else:
        yield "The rest of the run gained nothing."
