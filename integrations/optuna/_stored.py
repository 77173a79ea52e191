"""What the callback keeps in a study's user attributes, so that whoever loads the study agrees with it."""

from __future__ import annotations

from typing import Any, NamedTuple

from optuna import Study, samplers

from ssconverge import Observation
from ssconverge._stopping.observation import from_replicates, is_finite

_DRAWS = "ssconverge:v1:"  # and the trial's number
_SAMPLER = "ssconverge:sampler"


class Sampling(NamedTuple):
    """What the verdict needs of the sampler, which a storage does not hold. The defaults are Optuna's."""

    start_up: int = 10  # trials that are drawn at random first
    exhaustive: bool = False  # whether it lists the whole space, in an order that promises nothing


def sampling_of(study: Study) -> Sampling:
    """What the sampler in use says. Optuna has no public way to ask for the start-up."""
    sampler = getattr(study.sampler, "_base_sampler", study.sampler)
    start_up = getattr(sampler, "_n_startup_trials", None) or getattr(sampler, "population_size", None) or 0
    exhaustive = isinstance(sampler, samplers.GridSampler | samplers.BruteForceSampler)
    return Sampling(max(start_up, Sampling().start_up), exhaustive)


def stored_sampling(attributes: dict[str, Any]) -> Sampling:
    return Sampling(**attributes.get(_SAMPLER, {}))


def merge_sampling(study: Study, is_optimizing: bool) -> Sampling:
    """Join what the study has stored with what its sampler says, and store that if it is new.

    A study that is only being looked at may have been loaded without its sampler.
    """
    stored = stored_sampling(study.user_attrs)
    own = sampling_of(study)
    joined = Sampling(
        max(stored.start_up, own.start_up), own.exhaustive or (stored.exhaustive and not is_optimizing)
    )
    if joined != stored:
        study.set_user_attr(_SAMPLER, joined._asdict())
    return joined


class Draws:
    """A signal's draws after each trial. Reading them copies every attribute, so they are remembered."""

    def __init__(self) -> None:
        self._known: dict[int, dict[str, Any]] = {}

    def __contains__(self, number: int) -> bool:
        return number in self._known

    def read(self, study: Study) -> None:
        stored = study.user_attrs.items()
        self._known |= {int(key[len(_DRAWS) :]): entry for key, entry in stored if key.startswith(_DRAWS)}

    def store(self, study: Study, number: int, step: Observation) -> None:
        draws = list(step.replicates or [step.value]) if is_finite(step) else []
        entry = self._known[number] = {"draws": draws, "n_evals": step.n_evals}
        study.set_user_attr(f"{_DRAWS}{number}", entry)

    def get(self, number: int) -> Observation | None:
        entry = self._known.get(number)
        return from_replicates(entry["draws"], n_evals=entry["n_evals"]) if entry and entry["draws"] else None
