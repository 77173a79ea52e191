import copy
import pickle
import pickletools
import re
import subprocess
import sys

import joblib
import numpy as np
import optuna
import pytest
from optuna.storages.journal import JournalFileBackend
from scipy.optimize import OptimizeResult
from sklearn.base import clone

import ssconverge as ssc
from ssconverge.integrations import optuna as for_optuna
from ssconverge.integrations import scipy as for_scipy

from .. import released
from ..helpers import DETECTORS, replay, through_json
from .users import ROWS, SAVED_AT, STREAM, TARGET, After, Labelled, RawPlateau, residuals


@pytest.mark.parametrize("module", released.CORE)
def test_public_signatures(module):
    released.check_signatures(module)


def test_each_class_has_its_state_pinned():
    assert released.CORE_STATES.keys() <= released.recorded("state_v5").keys()


@pytest.mark.parametrize(
    ("name", "version"),
    [
        (name, v)
        for v in (1, 2, 3, 4, 5)
        for name in released.CORE_STATES
        if name in released.recorded(f"state_v{v}")
    ],
)
def test_saved_state_loads_and_goes_on(name, version):
    released.check_state(version, name, *released.CORE_STATES[name])


@pytest.fixture(scope="module", params=[1, 2, 3, 4])
def old(request, tmp_path_factory):
    return opener(tmp_path_factory.mktemp("old"), request.param)


@pytest.fixture(scope="module")
def third(tmp_path_factory):
    """Its files have more kinds of pickle than those of the first two releases."""
    return opener(tmp_path_factory.mktemp("third"), 3)


def opener(folder, version):
    """Opens a pickle of a release, checks its report, and takes it through today's format too."""
    reports = released.unpack(folder, version)

    def load(name):
        item = pickle.loads(pickle.dumps(pickle.loads((folder / f"{name}.pickle").read_bytes())))
        if name in reports:
            assert released.summary(getattr(item, "report", item)) == reports[name]
        return item

    load.folder, load.reports = folder, reports
    return load


@pytest.mark.parametrize(
    "make", [make for make in DETECTORS if make.__name__ in released.recorded("state_v1")]
)
def test_old_pickled_detectors_go_on(old, make):
    whole = list(make().run(STREAM).states)
    assert list(old(make.__name__).run(STREAM[SAVED_AT:]).states)[25:] == whole[SAVED_AT + 25 :]
    assert len(old(f"{make.__name__} trace").states) == SAVED_AT


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Monitor", {}),
        ("Monitor with RFilter", {"detector": ssc.RFilter()}),
        ("Monitor with a user's detector", {"detector": After(130)}),
        ("a user's Monitor", {"warmup": 2}),
    ],
)
def test_old_pickled_monitors_go_on(old, name, options):
    monitor = old(name)
    assert any(monitor.update(value, lr=0.1) for value in STREAM[SAVED_AT:])
    assert monitor.report == replay(STREAM, **options)
    assert getattr(monitor, "label", None) == ("fold 3" if name == "a user's Monitor" else None)


@pytest.mark.parametrize("kind", ["curve", "trials", "hops"])
def test_old_subclasses_that_pickled_their_attributes_go_on(third, kind):
    monitor = third(f"raw {kind}")
    any(map(monitor.update, STREAM[SAVED_AT:]))
    assert monitor.report == replay(STREAM, kind=kind, budget=600, caution=2)
    assert (monitor.note, type(monitor.detector)) == ("mine", RawPlateau)


def test_old_monitors_still_wait(third):
    for_caller, for_decay = third("waiting for the caller"), third("waiting for a decay")
    assert for_caller.report.evidence.endswith("A stop waits for the second stage.")
    assert for_decay.report.evidence.endswith("A stop waits for the learning rate to finish its decay.")
    assert not for_decay.update(STREAM[400], lr=0.999**400)
    assert for_caller.update(STREAM[400], lr=0.999**400)


def test_old_pickled_stretches_and_pruners(third):
    stretches = third("stretches")
    assert (stretches[-1].state, stretches[-1].stop) == (ssc.State.STEADY, len(STREAM))
    assert stretches[-1].mean[0] == pytest.approx(1, abs=0.02)
    assert third("pruner").caution == 2


def test_old_pickled_reports_and_signals(old):
    np.testing.assert_array_equal(old("Report").plot().lines[0].get_ydata(), STREAM[:SAVED_AT])
    signal = ssc.RandomSubsetSSD(residuals)
    assert (signal(1.0), signal(2.0)) == (old("Observation"), old("RandomSubsetSSD")(2.0))


def test_old_pickled_scipy_callbacks_go_on(old):
    solver, hops = old("scipy"), old("scipy hops")
    solver(OptimizeResult(x=[-1.0, 0], fun=(residuals(-1.0) ** 2).sum()))
    hops([9.0], 9.0, True)
    assert solver.report.n_steps == hops.report.n_steps == 51
    assert hops.report.best_value == STREAM[:50].min()


def test_an_old_study_keeps_its_draws(old):
    storage = optuna.storages.JournalStorage(JournalFileBackend(str(old.folder / "study.log")))
    study, stop = optuna.load_study(study_name="old", storage=storage), old("optuna")
    stop.should_stop(study)
    assert (stop.report.best_step, stop.report.extra_evals) == (
        study.best_trial.number,
        3 * len(study.trials),
    )


@pytest.mark.parametrize("name", ["classifier", "regressor"])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_old_fitted_models_predict_report_and_fit_again(old, name):
    model, predictions = joblib.load(old.folder / f"{name}.joblib")
    np.testing.assert_allclose(model.predict(ROWS) * 1.0, predictions)
    assert released.summary(model.report_) == old.reports[name]
    assert clone(model).fit(ROWS, TARGET > 0).report_.n_steps > 0


def test_an_old_pickle_opens_before_anything_is_imported(old):
    code = f"import pickle; print(pickle.load(open({str(old.folder / 'scipy hops.pickle')!r}, 'rb')).report)"
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "Not stopped after 50 steps" in said


@pytest.mark.parametrize(
    "make", [*DETECTORS, ssc.Monitor, for_scipy.SteadyStateCallback, for_optuna.SteadyStateCallback]
)
def test_a_pickle_names_nothing_private(make):
    item = make()
    if hasattr(item, "update"):
        any(item.update(value) is True for value in STREAM)
    assert not private_names_in((item, getattr(item, "report", None)))


def private_names_in(item):
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(item)) if isinstance(word, str)}
    return {word for word in words if re.match(r"_|ssconverge.*\._", word)}


def test_results_are_pickled_by_public_names_too():
    trace = ssc.BayesianSlope().run(STREAM)
    results = [trace, ssc.find_stretches(STREAM), ssc.Observation(1.0), ssc.Reason.STEADY, ssc.State.STEADY]
    assert private_names_in([*results, for_optuna.SteadyStatePruner()]) <= {
        "_reconstruct",
        "_frombuffer",
    }  # numpy's
    copied = pickle.loads(pickle.dumps(trace))
    assert (list(copied.states), copied.change_points) == (list(trace.states), trace.change_points)


def test_a_subclass_with_its_own_constructor_loads_its_own_state():
    saved, loaded = Labelled("a"), Labelled("b")
    any(map(saved.update, STREAM[:SAVED_AT]))
    loaded.load_state_dict(through_json(saved.state_dict()))
    for other, label in (
        (loaded, "b"),
        (pickle.loads(pickle.dumps(saved)), "a"),
        (copy.deepcopy(saved), "a"),
    ):
        assert (type(other), other.label, other.report) == (Labelled, label, saved.report)


class Listed(After):
    _options, _fields = ("n",), ("state", "count")


class OwnPickle(ssc.Monitor):
    def __getstate__(self):
        return self.__dict__.copy()


def test_a_users_own_ways_of_saving_work():
    saved, loaded = OwnPickle(detector=Listed(9)), ssc.Monitor(detector=Listed(1))
    any(map(saved.update, STREAM[:5]))
    loaded.load_state_dict(through_json(saved.state_dict()))
    for monitor in (loaded, pickle.loads(pickle.dumps(saved))):
        assert any(map(monitor.update, STREAM[5:])) and monitor.report.n_steps == 9
