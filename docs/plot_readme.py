"""Draws the README's picture: ``python docs/plot_readme.py``."""

from pathlib import Path

from sklearn.datasets import load_digits
from sklearn.neural_network import MLPClassifier

from ssconverge.integrations.sklearn import SteadyStateClassifier

X, y = load_digits(return_X_y=True)
network = MLPClassifier((64,), learning_rate_init=0.003)
model = SteadyStateClassifier(network, validation_fraction=0.25, random_state=0).fit(X / 16, y)
ax = model.report_.plot()
ax.set_ylabel("validation loss")
ax.figure.set_size_inches(8, 4)
ax.figure.savefig(Path(__file__).parent / "img" / "readme.png", dpi=100)
