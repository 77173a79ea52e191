"""Made-up curves whose right stop is known."""

import numpy as np

import ssconverge as ssc

STEPS = np.arange(1000)
DECAY = 8 * np.exp(-STEPS / 40)


def _correlated(rng, size):
    noise = rng.normal(0, 0.1 * np.sqrt(1 - 0.8**2), size)
    for step in range(1, size):
        noise[step] += 0.8 * noise[step - 1]
    return noise


def _spiked(rng, size):
    return rng.normal(0, 0.1, size) + (np.arange(size) == rng.integers(20, 250)) * rng.choice([-100, 100])


def _white(rng, size):
    return rng.normal(0, 0.1, size)


# name: (the curve, its noise, the step before which a stop is early)
CURVES = {
    "8 exp(-t/40)": (DECAY, _white, 175),
    "the same, one spike of 1000 sigma": (DECAY, _spiked, 175),
    "the same, noise correlated at 0.8": (DECAY, _correlated, 175),
    "the same, logged 100 times as often": (8 * np.exp(-np.arange(100_000) / 4000), _white, 17_500),
    "slow start: flat for 150 steps": (8 / (1 + np.exp((STEPS - 220) / 15)), _white, 280),
    "slow start, noise correlated at 0.8": (8 / (1 + np.exp((STEPS - 220) / 15)), _correlated, 280),
    "saddle: flat from step 55 to 75": (
        4 * np.exp(-STEPS / 15) + 4 / (1 + np.exp((STEPS - 110) / 10)),
        _white,
        150,
    ),
    "saddle: flat from step 55 to 165": (
        4 * np.exp(-STEPS / 15) + 4 / (1 + np.exp((STEPS - 200) / 10)),
        _white,
        240,
    ),
    "ramp of 0.2 sigma a step": (-0.02 * STEPS, _white, 1001),
    "ramp of 0.1 sigma a step": (-0.01 * STEPS, _white, 1001),
}


def _stop(values, caution):
    monitor = ssc.Monitor(caution=caution)
    return next((step + 1 for step, value in enumerate(values.tolist()) if monitor.update(value)), np.inf)


def rows(seeds, cautions):
    """For each curve and caution, the median stop and the share of early stops."""
    for name, (curve, noise, early) in CURVES.items():
        count = seeds if len(curve) <= 1000 else max(seeds // 10, 2)
        runs = [curve + noise(np.random.default_rng(1000 + seed), len(curve)) for seed in range(count)]
        stops = np.array([[_stop(run, caution) for run in runs] for caution in cautions])
        yield name, [(np.median(row), np.mean(row < early)) for row in stops]
