"""Stop Nelder-Mead when the fit improves by far less than the data's own scatter."""

import numpy as np

import ssconverge as ssc
from ssconverge.integrations.scipy import SteadyStateCallback, minimize

t = np.linspace(0, 10, 200)
y = 500 * np.exp(-0.6 * t) + 40 + np.random.default_rng(0).normal(0, 10, t.size)


def residuals(b):
    return b[0] * np.exp(-b[1] * t) + b[2] - y


stop = SteadyStateCallback(signal=ssc.RandomSubsetSSD(residuals))
result = minimize(lambda b: np.sum(residuals(b) ** 2), [400, 0.5, 30], method="Nelder-Mead", stop=stop)
print(result.x)
print(result.report)
