"""What Optuna prints while a study runs, as the records of a ``trials_dataframe``."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable
from typing import Any

_NEW_STUDY = "A new study created in"
_TRIAL = re.compile(r"\bTrial (\d+) (finished|pruned|failed)(?: with (?:values?|parameters)|\.)")
_RESULT = re.compile(r"finished with values?: (.*?) and parameters: (\{.*\})")
_BEST = re.compile(r"\}\. Best is trial \d+ with value: (\S+)\.")
# A number in "0.5", "[0.5, 2.0]" or "{'f1': 0.5}".
_VALUE = re.compile(r"(?:^|[\[,:] ?)([-+]?(?:inf|nan|\d[\d.]*(?:e[-+]?\d+)?))(?=$|[\]},])")
_STATES = {"finished": "COMPLETE", "pruned": "PRUNED", "failed": "FAIL"}


def has_trial_lines(lines: list[str]) -> bool:
    return any(
        _NEW_STUDY in line or "Using an existing study" in line or _RESULT.search(line) for line in lines
    )


def trial_records(lines: Iterable[str], notes: list[str]) -> list[tuple[int, dict[str, Any]]]:
    """Those of the last study that has any. What the trials print in between is passed over."""
    studies: list[dict[int, tuple[int, dict[str, Any]]]] = [{}]
    for place, line in enumerate(lines, 1):
        if _NEW_STUDY in line:
            studies.append({})
        elif trial := _TRIAL.search(line):
            number = int(trial[1])
            studies[-1][number] = place, {"number": number, "state": _STATES[trial[2]], **_result(line)}
    studies = [study for study in studies if study]
    if len(studies) > 1:
        notes.append(f"The log holds {len(studies)} studies, and the last was read.")
    return sorted(studies[-1].values(), key=lambda record: record[0]) if studies else []


def _result(line: str) -> dict[str, Any]:
    result = _RESULT.search(line)
    if result is None:
        return {}
    values = list(map(float, _VALUE.findall(result[1])))
    names = ["value"] if len(values) == 1 else [f"values_{place}" for place in range(len(values))]
    record: dict[str, Any] = dict(zip(names, values))
    if best := _BEST.search(line):
        record["best"] = best[1]
    try:
        return record | {f"params_{name}": value for name, value in ast.literal_eval(result[2]).items()}
    except (ValueError, SyntaxError, TypeError, AttributeError, RecursionError):  # a choice is an object
        return record
