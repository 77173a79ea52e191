"""What a metric's name says about it.

A name is read as ``<labels> <metric> <qualifiers>``, such as ``val_mnist`` ``accuracy`` ``top5``. The metric
and every qualifier must be known, since a word after a metric usually makes it another quantity
(``accuracy_gap``, ``loss_weight``). Labels name data sets and heads, so they are free, unless they say that
the quantity is only derived from the metric (``one_minus_accuracy``, ``time_to_accuracy``). Any other name
gives a warning at best: it is better to ask for ``mode`` than to return the worst model.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable
from typing import NamedTuple

from .._checks import Mode


def _terms(text: str) -> set[str]:
    """The terms of a list, in which an underscore joins the words of a phrase."""
    return {term.replace("_", " ") for term in text.split()}


VALIDATION = {"val", "valid", "validation", "eval", "dev"}
_SPLITS = VALIDATION | {"train", "training", "learn", "test", "testing", "holdout", "cv", "oob"}

# A likelihood or a plain "loss" can go below 0, and so has no ideal.
_DOWN_TO_0 = _terms(
    """mse rmse msle rmsle mae mape smape mphe l1 l2 squared_error absolute_error percentage_error
    logarithmic_error calibration_error merror logloss mlogloss log_loss crossentropy cross_entropy
    wer cer brier quantile deviance"""
)
_UP_TO_1 = _terms("acc accuracy auc aucpr auroc f1")
_LOWER = _DOWN_TO_0 | _terms(
    """loss losses error errors err cost regret nll nloglik ppl perplexity fid lpips smae hinge logcosh
    log_cosh kl_divergence hamming_distance edit_distance hausdorff_distance inception_distance
    l1_distance l2_distance binarycrossentropy categoricalcrossentropy"""
)
# Not cosine_similarity, which Keras has both as a score and, negated, as a loss.
_HIGHER = _UP_TO_1 | _terms(
    """precision recall specificity fbeta f_beta prauc r2 iou miou io_u intersection_over_union dice jaccard
    bleu sacrebleu rouge rougel rougelsum exact_match ap map ndcg mrr reward psnr ssim signal_noise_ratio
    cohen_kappa matthews_corrcoef matthews_corr_coef matthews_correlation acc_norm accuracy_norm"""
)
# These have the ideal 0 as losses, but as plain words they do not give a direction.
_LOSS_FUNCTIONS = _terms("huber fair multi_class")
_METRICS = _LOWER | _HIGHER | _LOSS_FUNCTIONS
_MOST_WORDS = max(len(metric.split()) for metric in _METRICS)

# What may follow a metric, besides numbers and single letters.
_AVERAGES = _terms("macro micro weighted")
_QUALIFIERS = (
    _SPLITS
    | _AVERAGES
    | _terms("mean avg average median total sum overall all global min max best last final")
    | _terms("ema swa smooth smoothed running balanced samples ovo ovr mu roc pr")
    | _terms("epoch step batch iter episode fold seed run dataloader idx set data history log")
    | _terms("score metric value fn rate coef coeff coefficient index measure fmeasure lsum pct percent")
    | _terms("top per class classes label sample token word char pixel binary multiclass multilabel")
    | _terms("cls box bbox obj mask seg ce bce kl recon aux head task output db tta")
)
# After these comes the condition under which the metric is taken, as in recall_at_fixed_precision.
_CONDITIONS = _terms("at on using with without")

# Anywhere in a name, these make it a quantity that is only derived from the metric.
_NEGATIONS = _terms("neg negative negated minus inv inverse inverted reciprocal complement signed")
_NEGATIONS |= _terms("delta change decrease reduction improvement")
_DERIVED = (
    _NEGATIONS
    | _terms("diff difference gap drop increase degradation")
    | _terms("std stdev stddev sd sem var variance spread slope")
    | _terms("d2 skill explained")
)
# A leading minus sign, "1 - x" or "1 / x". The 1 of valid_1-auc numbers a data set.
_ARITHMETIC = re.compile(r"(^|[\s(/_])-[a-z(]|(^|[(/]|(val|train|test)[_ ])1(00|\.0)?\s*-|(^|\()1\s*/", re.I)
# In ranking, ERR and err@10 are the expected reciprocal rank, of which more is better.
_RECIPROCAL_RANK = re.compile(r"ERR(?![A-Z])|[Ee]rr@")
# In steps_to_90_accuracy the metric is a goal, and steps are measured.
_PREPOSITIONS = _CONDITIONS | _terms("to until till per for of in from vs over above below")
_GOAL_WORDS = _SPLITS | _terms("target reach fixed best min max lowest highest top pct percent")
# The labels beside which a metric's word means something else.
_PARAMETERS = _terms("grad gradient weight weights param params lambda")
_OTHER_SENSES = {
    "precision": _terms("mixed half single double float floating fp bf numeric numerical machine matmul"),
    "acc": _terms("grad gradient"),
    "quantile": _terms("return returns reward score value"),
    "l1": _PARAMETERS,
    "l2": _PARAMETERS,
}

# The labels that keep a metric's direction but move its bound.
_CAN_PASS_0 = _terms("log ln db plus excess")
_CAN_PASS_1 = _CAN_PASS_0 | _terms("sum cum cumulative relative rel normalized scaled reward return")
# A plain "error" need not end at 0 (coverage_error ends at 1 or more), but a rate of mistakes does.
_ERROR_RATES = _SPLITS | _terms("epoch binary multi class classification top word char max")


class FilledIn(NamedTuple):
    """An ideal that an adapter supplies. Unlike a user's, it is not suspect if a run begins there."""

    value: float
    is_guess: bool = False  # A name alone may mislead about the scale, as with an accuracy in percent.


class _Name(NamedTuple):
    labels: list[str]
    metric: str
    qualifiers: list[str]


def words(name: str) -> list[str]:
    """The lower-case words of a name, however they are joined."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).casefold())


def direction(name: str) -> Mode | None:
    """Whether lower ("min") or higher ("max") is better, if the name makes that certain."""
    return _direction_of(_parse(name))


def metric_in(name: str) -> str:
    """The known metric that a name measures, without its labels, or else the name's last word."""
    parsed = _parse(name)
    return " ".join([parsed.metric, *parsed.qualifiers]) if parsed else "".join(words(name)[-1:])


def likely_direction(name: str) -> Mode | None:
    """The same for a name that only probably is a known metric, such as val_acc_cifar10 or diff_loss."""
    parts = _unnumbered_words(name)
    if _NEGATIONS & set(parts) or _ARITHMETIC.search(name):
        return None
    if parts[-1:] == ["loss"]:
        return "min"
    if _DERIVED & set(parts):
        return None
    readings = (_find_metric(parts[:end]) for end in range(len(parts), 0, -1))
    modes = {_direction_of(reading) for reading in readings if reading is not None}
    return modes.pop() if len(modes) == 1 else None


def choose_direction(name: str) -> Mode:
    """The direction of a metric that a user watches without giving its `mode`."""
    if mode := direction(name):
        return mode
    if mode := likely_direction(name):
        better = "Lower" if mode == "min" else "Higher"
        warnings.warn(
            f"{better} values of {name!r} are taken to be better, but its name does not make that certain; "
            "pass mode='min' or 'max'",
            stacklevel=3,
        )
        return mode
    raise ValueError(f"the name {name!r} does not say whether lower is better; pass mode='min' or 'max'")


def _direction_of(parsed: _Name | None) -> Mode | None:
    if parsed is None:
        return None
    labels, metric, qualifiers = parsed
    if metric.endswith(("loss", "error", "deviance")) and "score" in qualifiers:
        return None  # a score made from an error may run either way
    if metric.split()[-1] in ("loss", "error"):  # a dice loss is a loss
        return "min"
    others = {*labels, *qualifiers}
    if metric in _LOWER and not others & _HIGHER:
        return "min"
    if metric in _HIGHER and not others & _LOWER:
        return "max"
    return None


def ideal(name: str, mode: str) -> float | None:
    """The best value possible, if the name says what that is."""
    parsed = _parse(name)
    if parsed is None:
        return None
    labels = set(parsed.labels)
    qualifiers = set(parsed.qualifiers) - VALIDATION - {"epoch"}
    if mode == "min":
        is_error_rate = parsed.metric == "error" and all(_is_among(word, _ERROR_RATES) for word in labels)
        is_bounded = is_error_rate or parsed.metric in _DOWN_TO_0 | _LOSS_FUNCTIONS
        return 0.0 if is_bounded and not qualifiers and not labels & _CAN_PASS_0 else None
    is_plain = all(word.isdecimal() for word in qualifiers - _AVERAGES - {"score"})
    is_bounded = parsed.metric in _UP_TO_1 and not labels & (_CAN_PASS_1 | _LOWER)
    return 1.0 if is_bounded and is_plain else None


def guess_ideal(name: str, mode: str) -> FilledIn | None:
    """Return the ideal that the name suggests, in the form that tells a monitor that it is a guess."""
    value = ideal(name, mode)
    return None if value is None else FilledIn(value, is_guess=True)


def _parse(name: str) -> _Name | None:
    """Split a name around the metric that it measures, if it measures one."""
    parts = _unnumbered_words(name)
    if _DERIVED & set(parts) or _ARITHMETIC.search(name) or _RECIPROCAL_RANK.search(name):
        return None
    parsed = _find_metric(parts)
    group, _, member = name.rpartition("/")
    if parsed is None and is_validation(group):  # val_acc/mnist is val_acc on mnist
        return _find_metric(_unnumbered_words(f"{group} on {member}"))
    return parsed


def _find_metric(parts: list[str]) -> _Name | None:
    """The last metric, in its longest form, that the words around it leave unchanged."""
    for end in range(len(parts), 0, -1):
        for start in range(max(end - _MOST_WORDS, 0), end):
            labels, metric, qualifiers = parts[:start], " ".join(parts[start:end]), parts[end:]
            if metric not in _METRICS or _OTHER_SENSES.get(metric, set()) & set(labels):
                continue
            if _are_harmless(qualifiers) and not _lead_to_a_goal(labels):
                return _Name(labels, metric, qualifiers)
    return None


def _unnumbered_words(name: str) -> list[str]:
    """The words, with acronyms set apart (BinaryF1Score) and without their numbers (acc5, mAP50)."""
    name = re.sub(r":\w+=.*", " 0", name)  # CatBoost's parameters count as a number: Quantile:alpha=0.9
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?=[A-Z][a-z]{2})", " ", name)
    known = _METRICS | _DERIVED
    return [word if word in known else word.rstrip("0123456789") or word for word in words(name)]


def _is_among(word: str, known: set[str]) -> bool:
    """Whether a word is a known one or a number."""
    return word in known or word.isdecimal()


def _are_harmless(qualifiers: list[str]) -> bool:
    for word in qualifiers:
        if word in _CONDITIONS:
            return True
        if len(word) > 1 and not _is_among(word, _QUALIFIERS):
            return False
    return True


def _lead_to_a_goal(labels: list[str]) -> bool:
    """True of "time to" and "steps to 90", but not of "image to text" or "mean per class"."""
    rest = [word for word in labels if not _is_among(word, _GOAL_WORDS)]
    return len(rest) > 1 and rest[-1] in _PREPOSITIONS


def is_validation(name: str) -> bool:
    return bool(VALIDATION & set(words(name)))


def is_training(name: str) -> bool:
    return bool({"train", "training", "learn"} & set(words(name)))


def validation_loss(names: Iterable[str]) -> str | None:
    """The one name that means the validation loss, such as "val_loss" or "loss/valid"."""
    plain = [name for name in names if set(words(name)) - VALIDATION - {"epoch"} == {"loss"}]
    # Lightning lists a metric that is logged at each step too under a second name.
    twins = {f"{name}_epoch" for name in plain}
    found = [name for name in plain if is_validation(name) and name not in twins]
    return found[0] if len(found) == 1 else None
