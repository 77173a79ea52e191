"""What a metric's name says about it."""

from __future__ import annotations

import re
from collections.abc import Iterable

_LOWER = re.compile(
    r"(m?log)?loss(es)?|m?err(ors?)?|r?msl?e|s?ma[p]?e|mphe|nll|nloglik|ppl|perplexity|wer|cer|l[12]|cost|fid"
    r"|\w*crossentropy|deviance|quantile|brier"
)
_HIGHER = re.compile(
    r"acc\d*|accuracy|auc(pr)?|auroc|f1|precision|recall|r2|m?iou|dice|bleu|rouge\w*|map\d*|ndcg|mrr|reward|psnr|ssim"
)
VALIDATION = {"val", "valid", "validation", "eval", "dev"}


def words(name: str) -> list[str]:
    """The lower-case words of a name, however they are joined."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).casefold())


def direction(name: str) -> str | None:
    """ "min" or "max" if the name clearly says which, else None."""
    parts = words(name)
    if not parts or {"neg", "negative", "minus", "inverse", "delta", "reduction"} & set(parts):
        return None
    if parts[-1] in ("loss", "error"):  # a dice loss is a loss
        return "min"
    lower, higher = (any(map(pattern.fullmatch, parts)) for pattern in (_LOWER, _HIGHER))
    return None if lower == higher else "min" if lower else "max"


def is_validation(name: str) -> bool:
    return bool(VALIDATION & set(words(name)))


def is_training(name: str) -> bool:
    return bool({"train", "training", "learn"} & set(words(name)))


def validation_loss(names: Iterable[str]) -> str | None:
    """The one name that means the validation loss, such as "val_loss" or "loss/valid"."""
    plain = [name for name in names if set(words(name)) - VALIDATION - {"epoch"} == {"loss"}]
    found = [name for name in plain if is_validation(name)]
    return found[0] if len(found) == 1 else None
