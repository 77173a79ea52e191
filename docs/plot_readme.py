"""Draws the README's picture: ``python docs/plot_readme.py``."""

from pathlib import Path

from sklearn.datasets import load_digits
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

import ssconverge as ssc

EPOCHS = 300
X, y = load_digits(return_X_y=True)
X, X_val, y, y_val = train_test_split(X / 16, y, random_state=0)
network = MLPClassifier((64,), learning_rate_init=0.003, random_state=0)
losses = [
    log_loss(y_val, network.partial_fit(X, y, classes=range(10)).predict_proba(X_val)) for _ in range(EPOCHS)
]

monitor = ssc.Monitor(budget=EPOCHS, ideal=0, name="validation loss", unit="epochs")
any(map(monitor.update, losses))
used = monitor.report.n_steps
print(monitor.report, f"\nThe best of all {EPOCHS} epochs is {min(losses):.4g}.")

ax = monitor.report.plot()
ax.plot(range(used, EPOCHS), losses[used:], color="0.55", linewidth=1)
saved = f"{EPOCHS - used} of {EPOCHS} epochs saved\n(in grey: what they would have given)"
ax.text((used + EPOCHS) / 2, 0.4, saved, ha="center", transform=ax.get_xaxis_transform())
ax.figure.set_size_inches(8, 4)
ax.figure.savefig(Path(__file__).parent / "img" / "readme.png", dpi=100)
