"""Cuts one signal into flat and sloped pieces, and fits its noise. Each is estimated from the other."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Floats
from . import pelt
from .noise import (
    MIN_VARIANCE,
    NoiseModel,
    detrended,
    fit_noise,
    fit_robustly,
    local_noise_ratio,
    white_noise_model,
)
from .pelt import Piece

MAX_ROUNDS = 8  # between cutting the signal and fitting the noise to what is left
MIN_CELLS_TO_COMPILE = 50_000  # in a smaller record, numba takes longer to load than it saves
LONG_INDEPENDENT_SAMPLES = 40  # a flat piece with so many shows that the noise is not slow
TRUSTED_PENALTY_SHARE = 0.4  # of the penalties count, if such pieces cover half the signal
MAX_VARIANCE_RATIO = 4.0  # to the variance about the pieces: more cannot be noise, however well it fits


class Segmentation(NamedTuple):
    pieces: list[Piece]
    noise: NoiseModel


def segment(values: Floats, n_rows: int, n_signals: int, known: NoiseModel | None) -> Segmentation:
    """A piece's penalty is Schwarz's, log(n) a parameter, for a cut and a level, and doubled for safety.

    It grows with the number of signals, so that a wide record has no more false cuts than a narrow one.
    """
    penalty = 4 * math.log(max(n_rows, 100)) + 3 * math.log(n_signals)
    search = _Search(values, local_noise_ratio(values), penalty, n_rows * n_signals >= MIN_CELLS_TO_COMPILE)
    proposed = search.cuts_in_windows(known)
    if known is None:
        return search.with_unknown_noise(proposed)
    return Segmentation(search.cut(known, proposed), known)


def _outline(pieces: list[Piece]) -> list[tuple[int, bool]]:
    return [(piece.start, piece.slope != 0) for piece in pieces]


class _Search(NamedTuple):
    values: Floats
    noise_ratio: Floats
    penalty: float
    compiles: bool

    def cut(self, noise: NoiseModel, proposed: list[int]) -> list[Piece]:
        return pelt.cut(self._sums(noise), 0, len(self.values), proposed, self.compiles)

    def cuts_in_windows(self, noise: NoiseModel | None) -> list[int]:
        """The cuts that short windows find in a long signal, whose own grid is coarse."""
        n_values = len(self.values)
        if n_values <= pelt.GRID_SPACING * pelt.MAX_CANDIDATES:
            return []
        size = pelt.GRID_SPACING * pelt.MIN_CANDIDATES
        if noise is None:
            # The noise of an unusually quiet window would propose cuts everywhere.
            windows = [slice(start, start + size) for start in range(0, n_values - size, size)]
            windows.sort(key=lambda window: white_noise_model(self.values[window]).variance)
            usual = windows[len(windows) // 2]
            in_window = self._replace(values=self.values[usual], noise_ratio=self.noise_ratio[usual])
            noise = in_window.with_unknown_noise([]).noise
        sums = self._sums(noise)
        cuts = []
        for start in range(0, n_values, size):
            pieces = pelt.cut(sums, start, min(start + size, n_values), [], self.compiles)
            cuts += [piece.start for piece in pieces[1:]]
        return cuts

    def with_unknown_noise(self, proposed: list[int]) -> Segmentation:
        """A noise that is fitted to the signal itself absorbs its moves.

        So the search starts from two estimates that moves hardly touch, and the likelier result is kept.
        """
        values = self.values
        first = self._alternate(fit_robustly(detrended(values) / self.noise_ratio), proposed, [])
        second = self._alternate(white_noise_model(values), proposed, first.pieces)
        best = min(first, second, key=self._cost)
        # Both estimates understate a very slow noise, whose wandering then passes for a slope.
        slow = fit_noise((values - values.mean()) / self.noise_ratio)
        if slow.variance < MAX_VARIANCE_RATIO * best.noise.variance:
            uncut = Segmentation([Piece(0, len(values), float(values.mean()), 0.0)], slow)
            return min(best, uncut, key=self._cost)
        return best

    def _alternate(self, noise: NoiseModel, proposed: list[int], settled: list[Piece]) -> Segmentation:
        """Until the noise or the pieces stay the same, or those are as another search has `settled` them."""
        previous: list[Piece] = []
        for _ in range(MAX_ROUNDS):
            pieces = self.cut(noise, [piece.start for piece in previous] + proposed)
            assumed, noise = noise, fit_robustly(self._residuals(pieces))
            if noise.is_like(assumed) or _outline(pieces) in (_outline(previous), _outline(settled)):
                break
            previous = pieces
        return Segmentation(pieces, noise)

    def _cost(self, found: Segmentation) -> float:
        """Twice the negative log likelihood, plus the penalties."""
        pieces = found.pieces
        size = len(self.values)
        residuals = self._residuals(pieces)
        noise = fit_noise(residuals)
        order = len(noise.coefficients)
        # The noise's own figure counts both ends as jumps, which would weigh against a slow noise.
        innovation = max(float(np.mean(noise.whitened(residuals)[order:] ** 2)), MIN_VARIANCE)
        n_penalties = len(pieces) + pelt.SLOPE_PENALTY_SHARE * sum(piece.slope != 0 for piece in pieces)
        long = LONG_INDEPENDENT_SAMPLES * noise.autocorrelation_time
        if sum(piece.size for piece in pieces if not piece.slope and piece.size > long) > size / 2:
            n_penalties *= TRUSTED_PENALTY_SHARE
        return size * math.log(innovation) + order * math.log(size) + n_penalties * self.penalty

    def _sums(self, noise: NoiseModel) -> pelt.Sums:
        return pelt.running_sums(self.values, self.noise_ratio, noise, self.penalty)

    def _residuals(self, pieces: list[Piece]) -> Floats:
        fitted = np.concatenate([piece.level + piece.slope * np.arange(piece.size) for piece in pieces])
        return (self.values - fitted) / self.noise_ratio
