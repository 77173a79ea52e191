import numpy as np
import pytest
from sklearn.datasets import load_digits, make_regression
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, SGDClassifier, SGDRegressor
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from ssconverge.integrations.sklearn import SteadyStateClassifier, SteadyStateRegressor

X, Y = load_digits(return_X_y=True)
X = X / 16


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [
        SteadyStateClassifier(SGDClassifier(), max_epochs=20),
        SteadyStateClassifier(MLPClassifier((8,), learning_rate_init=0.05), max_epochs=20),
        SteadyStateRegressor(SGDRegressor(), max_epochs=20),
        SteadyStateRegressor(MLPRegressor(hidden_layer_sizes=(8,), learning_rate_init=0.05), max_epochs=30),
    ],
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("fraction", [0.1, None])
def test_a_network_stops_and_generalises(fraction):
    network = MLPClassifier((32,), learning_rate_init=0.02)
    model = SteadyStateClassifier(network, validation_fraction=fraction, random_state=0).fit(X[:900], Y[:900])
    assert model.report_.stopped and model.n_iter_ < 1000
    assert model.score(X[900:], Y[900:]) > 0.9
    assert not hasattr(network, "coefs_")


def test_keeps_the_best_epoch():
    jumpy = SGDClassifier(loss="log_loss", learning_rate="constant", eta0=0.5)
    labels = np.where(Y % 2, "odd", "even")
    model = SteadyStateClassifier(jumpy, validation_fraction=0, random_state=0).fit(X, labels)
    assert model.report_.best_step < model.n_iter_ - 1
    assert log_loss(labels, model.predict_proba(X)) == pytest.approx(model.report_.best_value)


def test_pipeline_and_grid_search():
    features, targets = make_regression(400, 5, noise=5, random_state=0)
    pipeline = make_pipeline(StandardScaler(), SteadyStateRegressor(SGDRegressor(), random_state=0))
    search = GridSearchCV(pipeline, {"steadystateregressor__estimator__alpha": [10.0, 1e-4]}, cv=2)
    search.fit(features, targets)
    assert list(search.best_params_.values()) == [1e-4]
    assert search.best_score_ > 0.98 and search.best_estimator_[-1].report_.stopped


def test_warns_at_the_limit_and_leaves_the_global_generator_alone():
    before = np.random.get_state()[1:3]  # noqa: NPY002
    with pytest.warns(ConvergenceWarning, match="max_epochs=3"):
        SteadyStateClassifier(MLPClassifier(), max_epochs=3).fit(X, Y)
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (SteadyStateRegressor(LinearRegression()), "partial_fit"),
        (SteadyStateRegressor(SGDRegressor(early_stopping=True)), "early_stopping must be False"),
        (SteadyStateRegressor(SGDRegressor(), validation_fraction=1), "validation_fraction"),
        (SteadyStateRegressor(SGDRegressor(), max_epochs=0), "max_epochs"),
    ],
)
def test_bad_options(model, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        model.fit(X, Y)
