"""Train a scikit-learn network until its validation loss is steady, and keep the best epoch."""

from sklearn.datasets import load_digits
from sklearn.neural_network import MLPClassifier

from ssconverge.integrations.sklearn import SteadyStateClassifier

X, y = load_digits(return_X_y=True)
model = SteadyStateClassifier(MLPClassifier(learning_rate_init=0.01), random_state=0).fit(X / 16, y)
print(model.report_)
