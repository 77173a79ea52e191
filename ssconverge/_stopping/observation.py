"""What a signal tells the monitor about one step."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, TypeVar, cast

from .. import _checks


@dataclass(frozen=True, slots=True)
class Observation:
    """One step's noisy draw, with whatever else its signal knows.

    Parameters
    ----------
    value : float
        The noisy draw. Every detector but `Plateau` sees only this.
    level : float, optional
        The objective itself, free of the draw's sampling error.
    noise : float, optional
        The standard deviation of the draw around `level`.
    scatter : float, optional
        The standard deviation of the objective between evaluations at one point.
    leaders : float, optional
        In a search, the typical objective of its leading candidates. It keeps moving while the
        single best value rests.
    replicates : tuple of float
        Repeated evaluations at one point. The monitor takes the worst, in its own direction.
    n_params : int
        How many parameters the optimizer moves, or 0 if unknown. More parameters mean longer stalls.
    n_evals : int
        Evaluations spent on this observation, on top of the optimizer's own.
    """

    value: float
    _: KW_ONLY
    level: float | None = None
    noise: float | None = None
    scatter: float | None = None
    leaders: float | None = None
    replicates: tuple[float, ...] = ()
    n_params: int = 0
    n_evals: int = 0

    def __post_init__(self) -> None:
        put = object.__setattr__
        for name in ("value", "level", "noise", "scatter", "leaders"):
            part = getattr(self, name)
            if type(part) is not float and (part is not None or name == "value"):
                part = _checks.scalar(name, part)
                put(self, name, part)
            if part is not None and part < 0 and name in ("noise", "scatter"):
                raise ValueError(f"{name} must be at least 0, got {part}")
        if type(self.replicates) is not tuple or self.replicates:
            put(self, "replicates", tuple(_checks.scalar("a replicate", item) for item in self.replicates))
        put(self, "n_params", _checks.integer("n_params", self.n_params, minimum=0))
        put(self, "n_evals", _checks.integer("n_evals", self.n_evals, minimum=0))

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True, slots=True, kw_only=True)
class Step(Observation):
    """An observation, with what the library itself has found out about the run."""

    start_up_gap: float = 0.0  # In a study or among hops, from the median opening value to the best one.
    spread: float | None = None  # In a population, from the lower quartile of its values to their median.
    stop_is_checked: bool = False  # Whether the caller will check that a solver has not merely stalled.


OBSERVED_FIELDS = tuple(field.name for field in fields(Observation))


def as_step(observation: Observation, **changes: Any) -> Step:
    """Return the observation as a `Step`, with any of its fields changed."""
    if isinstance(observation, Step):
        return replace(observation, **changes) if changes else observation
    observed = {name: getattr(observation, name) for name in OBSERVED_FIELDS}
    return Step(**observed | changes)


Given = TypeVar("Given", bound=float | Observation)


def read(x: object) -> float | Observation:
    """Check one step's input, and leave a plain number plain since that is much cheaper."""
    return x if isinstance(x, Observation) else _checks.scalar("the value", x)


def read_signal(signal: object, sign: float) -> Observation | None:
    """Check a signal's observation or repeated evaluations, and turn it so that lower is better."""
    if signal is None:
        return None
    if not isinstance(signal, Observation):
        draws = _checks.series("signal", signal).tolist()
        if not draws:
            raise ValueError("signal must hold at least one evaluation, got none")
        signal = from_replicates(draws, n_evals=len(draws))
    return as_loss(signal, sign)


def is_finite(x: float | Observation) -> bool:
    if isinstance(x, float):
        return math.isfinite(x)
    parts = x.value, x.level, x.noise, x.scatter, x.leaders, *x.replicates
    return all(map(math.isfinite, filter(None, parts)))


def objective(x: float | Observation) -> float:
    """The best knowledge of the objective at this step."""
    if isinstance(x, float):
        return x
    return x.value if x.level is None else x.level


def from_replicates(draws: Sequence[float], *, n_params: int = 0, n_evals: int = 0) -> Observation:
    """The observation of repeated evaluations at one point."""
    # The squared gaps to the next draw, round the circle, are exactly 0 if all draws agree.
    gaps = [a - b for a, b in zip(draws, [*draws[1:], draws[0]])]
    scatter = math.hypot(*gaps) / math.sqrt(2 * len(gaps)) if len(draws) > 1 else None
    return Observation(
        max(draws), scatter=scatter, replicates=tuple(draws), n_params=n_params, n_evals=n_evals
    )


def as_loss(x: Given, sign: float) -> Given:
    """Turn a step so that lower is better, which is all that detectors know."""
    if isinstance(x, float):
        return cast(Given, sign * x)
    assert isinstance(x, Observation)
    if sign > 0 and not x.replicates:
        return cast(Given, x)
    replicates = tuple(sign * item for item in x.replicates)
    turned = replace(
        x,
        value=max(replicates, default=sign * x.value),
        level=None if x.level is None else sign * x.level,
        leaders=None if x.leaders is None else sign * x.leaders,
        replicates=replicates,
    )
    return cast(Given, turned)
