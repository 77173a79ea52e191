"""Stop differential evolution on a noisy objective, where scipy's own tolerance never fires."""

import numpy as np

import ssconverge as ssc
from ssconverge.integrations.scipy import SteadyStateCallback, differential_evolution

rng = np.random.default_rng(0)


def simulate(x):
    return x @ x + rng.normal(0, 0.1)


stop = SteadyStateCallback(signal=ssc.WorstOfN(simulate))
result = differential_evolution(simulate, [(-5, 5)] * 3, rng=0, polish=False, stop=stop)
print(result.x)
print(result.report)
