"""Training logs in plain text, whose names stand in the line: ``Epoch 3/20, val loss: 0.41``."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from ..._stopping.metric_names import VALIDATION, words
from .table import repaired

_NUMBER = r"[-+]?(?:[1-9]\d{0,2}(?:,\d{3})+\.\d+|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+|d[-+]\d+)?|nan\b|inf\b)"
_COLOUR = re.compile(r"\x1b\[[\d;]*\w|\x08")
_WRAPPED = re.compile(  # as numpy, PyTorch and JAX print a number
    rf"\b(?:np\.float\d+|tensor|array)\(\[?({_NUMBER})\]?(?:, *\w+=[^()]*)?\)", re.IGNORECASE
)
_CLUTTER = re.compile(
    r"\d+%\|[^|]*\| *\d+/\d+ \[[^],]*,[^],]*"  # tqdm's bar, up to any values that it shows
    r"|\d{4}[-/]\d\d[-/]\d\d(T[\d:.,+]+Z?)?"  # a date
    r"|(?<![\w.])\d+:\d\d(:\d\d([.,]\d+)?)?(?![\d/.])"  # a time
    r"|^\s*\d+/\d+ |\d+[mu\u00b5]?s(/step|/epoch)?(?=\s|$)"  # Keras' progress
)
_PAIR = re.compile(
    rf"(?<![\w.])((?:[^\W\d][\w/@.-]*(?: +|(?='?\s*[:=])))+?)"
    rf"('?\s*[:=]\s*|)[\[(']?\s*({_NUMBER})(?:/\d+)?(?![\d:]|[.,]\d)",
    re.IGNORECASE,
)
_COUNTER = re.compile(  # "step 1,250:" and "[250/2000]"
    r"\b(epoch|step|iter|iteration|round) +(\d[\d,]*)(?:/\d+)?:(?!\d)|^\s*\[\s*(\d+)/\d+\]", re.IGNORECASE
)
# A gradient booster's line is its round, "[12]" or "12:", and then fields such as "valid's auc: 0.9 + 0.01".
_ROUND = re.compile(
    r"(?:(?<!\S)\[(\d+)\]\t|^\s*\[(\d+)\] +(?=\S+(?:-|'s ))|(?<!\S)(\d+):\s+(?=learn:|test:))"
)
MAX_PREFIX = 120  # characters that a logger may put before that
_FIELD = re.compile(rf"([^\s:][^\t:]*): ?({_NUMBER})\S*(?: \+ \S+| \(\d+\))?", re.IGNORECASE)
_SPLITS = VALIDATION | {"train", "training", "test", "evaluation"}
_QUALIFIERS = _SPLITS | {"best", "avg", "average", "mean", "learning", "global", "grad", "total"}
_SHARED = {"epoch", "step", "iter", "iteration", "batch", "lr", "rate", "time", "elapsed"}  # by all splits


def _decluttered(line: str) -> str:
    line = _WRAPPED.sub(r"\1", _COLOUR.sub(" ", line[:4000]))
    return _CLUTTER.sub(" ", _COUNTER.sub(_as_pair, line))


def _as_pair(counter: re.Match[str]) -> str:
    return f"{counter[1] or 'step'}={(counter[2] or counter[3]).replace(',', '')} "


def _value(text: str) -> float:
    """It may have commas between thousands, or Fortran's D for the exponent."""
    return float(text.replace(",", "").lower().replace("d", "e"))


def has_rounds(lines: list[str]) -> bool:
    return any(map(_round_record, lines))


def has_named_lines(lines: list[str]) -> bool:
    """Whether lines with named numbers outnumber those that look like a table's rows."""
    named = bare = 0
    for line in lines:
        line = _decluttered(line)
        pairs = _PAIR.findall(line)
        others = re.findall(rf"(?<![\w.]){_NUMBER}", _PAIR.sub(" ", line))
        if len(pairs) > len(others) and (len(pairs) > 1 or pairs[0][1]):
            named += 1
        elif len(others) > len(re.findall(r"[^\W\d]{3,}", line)) or (others and re.search(r"[,;\t]\d", line)):
            bare += 1
    return named >= 3 and named > 2 * bare


def named_records(lines: Iterable[str]) -> Iterator[tuple[int, dict[str, float]]]:
    previous = ""
    for place, line in enumerate(map(repaired, lines), 1):
        is_summary = previous.endswith("est iteration is:")  # LightGBM prints its best round again
        if not is_summary and (record := _round_record(line) or _record(line)):
            yield place, record
        previous = line


def _round_record(line: str) -> dict[str, float]:
    start = _ROUND.search(line, 0, MAX_PREFIX)
    fields = _FIELD.findall(line[start.end() : 4000]) if start else []
    if not start or not fields:
        return {}
    return {"round": float(start[1] or start[2] or start[3])} | {name: _value(text) for name, text in fields}


def _record(line: str) -> dict[str, float]:
    """A word such as "Val" also qualifies the names after it, so that two losses are never merged."""
    line = _decluttered(line)
    record = {}
    split = ""
    end = 0
    for match in _PAIR.finditer(line):
        *before, name = match[1].split()
        lone = [w for w in re.findall(r"\w+", line[end : match.start()]) + before if w.lower() in _SPLITS]
        if lone:
            split = lone[-1]
        end = match.end()
        while before and before[-1].lower() in _QUALIFIERS:
            name = f"{before.pop()} {name}"
        if split and not {*words(name)} & (_SPLITS | _SHARED):
            name = f"{split} {name}"
        record[f"{name} (again)" if name in record else name] = _value(match[3])
    return record
