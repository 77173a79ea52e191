"""Stop a hand-written loop: stochastic gradient descent on a linear model."""

import numpy as np

import ssconverge as ssc

rng = np.random.default_rng(0)
X = rng.normal(size=(2000, 20))
y = X @ rng.normal(size=20) + rng.normal(size=2000)
weights = np.zeros(20)

monitor = ssc.Monitor()
for _ in range(100_000):
    batch = rng.integers(2000, size=32)
    errors = X[batch] @ weights - y[batch]
    weights -= 0.01 * X[batch].T @ errors / 32
    if monitor.update(np.mean(errors**2)):
        break
print(monitor.report)
