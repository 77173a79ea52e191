"""Optuna's storages, and its ``trials_dataframe``. Opening a storage can write to it, so a copy is opened."""

from __future__ import annotations

import math
import shutil
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution
from optuna.storages.journal import JournalFileBackend
from optuna.trial import FrozenTrial, TrialState

from .source import Source
from .table import Column, LogError, Table, key

optuna.logging.set_verbosity(optuna.logging.ERROR)


def read_database(path: Path, scratch: Path) -> dict[str, optuna.Study]:
    for suffix in ("", "-wal", "-journal"):
        if Path(f"{path}{suffix}").exists():
            shutil.copyfile(f"{path}{suffix}", scratch / f"copy.db{suffix}")
    return _studies(
        lambda: optuna.storages.RDBStorage(f"sqlite:///{scratch / 'copy.db'}", skip_table_creation=True)
    )


def read_journal(source: Source, scratch: Path) -> dict[str, optuna.Study]:
    lines = (f"{line.strip()}\n" for line in source.text() if line.strip())
    with (scratch / "copy.log").open("w", encoding="utf-8", errors="replace") as copy:
        copy.writelines(lines)
    return _studies(lambda: optuna.storages.JournalStorage(JournalFileBackend(str(scratch / "copy.log"))))


def _studies(open_storage: Any) -> dict[str, optuna.Study]:
    """Every study, copied to memory."""
    found = {}
    try:
        storage = open_storage()
        for name in optuna.get_all_study_names(storage):
            stored = optuna.load_study(study_name=name, storage=storage)
            found[name] = optuna.create_study(directions=stored.directions)
            found[name].add_trials(stored.get_trials(deepcopy=False))
            for attribute, value in stored.user_attrs.items():
                found[name].set_user_attr(attribute, value)
        if hasattr(storage, "engine"):
            storage.remove_session()
            storage.engine.dispose()
    except Exception as error:  # those of SQLAlchemy, of JSON and of Optuna's schema check
        raise LogError(f"Optuna cannot open this storage: {str(error).splitlines()[0]}") from error
    return found


def trials_of(table: Table, values: Column) -> list[FrozenTrial]:
    """The complete trials of a ``trials_dataframe``, by number: spreadsheets damage its dates."""
    numbers, state = table.find(["number"]), table.find(["state"])
    assert numbers is not None
    params = [column for column in table.columns if key(column.name).startswith("params ")]
    cells = {c.name: dict(zip(c.rows.tolist(), c.values.tolist())) | c.texts for c in params}
    spaces = {c.name: _space(list(cells[c.name].values())) for c in params if cells[c.name]}
    trials = []
    for row, number, value in zip(
        values.rows.tolist(), numbers.checked().at(values.rows), values.values.tolist()
    ):
        said = state.texts.get(row, "").upper().removeprefix("TRIALSTATE.") if state else "COMPLETE"
        if said not in TrialState.__members__:
            raise LogError(f"line {row}: {said[:40]!r} is not one of Optuna's states")
        if math.isnan(value) or said != "COMPLETE":
            continue
        point = {name: cells[name][row] for name in spaces if not _is_nan(cells[name].get(row, math.nan))}
        trials.append(
            optuna.create_trial(value=value, params=point, distributions={n: spaces[n] for n in point})
        )
        trials[-1].number = int(number)
    return sorted(trials, key=lambda trial: trial.number)


def _is_nan(cell: Any) -> bool:
    return isinstance(cell, float) and math.isnan(cell)


def _space(seen: list[Any]) -> Any:
    """The search space, as far as the trials show it."""
    seen = [item for item in seen if not _is_nan(item)] or [0.0]
    if not all(isinstance(item, float) and math.isfinite(item) for item in seen):
        return CategoricalDistribution(list(dict.fromkeys(seen)))
    low, high = min(seen), max(seen)
    return FloatDistribution(low, high, log=low > 0 and sorted(seen)[len(seen) // 2] < high / 10)
