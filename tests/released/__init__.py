"""What a release promises: its public signatures, and state that it saved.

``python -m tests.released`` records what is new. It refuses to drop or change what is recorded.
"""

import contextlib
import importlib
import inspect
import json
import types
import zipfile
from pathlib import Path

import numpy as np
import optuna
import pytest

import ssconverge as ssc

from ..helpers import DETECTORS
from .users import SAVED_AT, STREAM

FOLDER = Path(__file__).parent
CORE = ["ssconverge", *(f"ssconverge.integrations.{name}" for name in ("scipy", "optuna", "sklearn"))]
FRAMEWORKS = [
    f"ssconverge.integrations.{name}"
    for name in ("torch", "lightning", "keras", "transformers", "xgboost", "lightgbm", "catboost", "ray")
]
# Where the rule has changed since that format, old state must go on as an uninterrupted run does today.
CURVES = ["Plateau", "Monitor", "torch scheduler", *(module.split(".")[-1] for module in FRAMEWORKS)]
MOVED = {(1, "scipy"), (1, "optuna"), *((version, name) for version in (1, 2) for name in CURVES)}
# A curve as noisy as this one has since come to wait longer, except under a Plateau that is used alone.
MOVED |= {(version, name) for version in (3, 4) for name in CURVES if name != "Plateau"}


def recorded(name):
    path = FOLDER / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def _plain(function):
    if inspect.isfunction(function) and "__signature__" in vars(
        function
    ):  # a drop-in shows the installed scipy's
        defaults, function = (
            function.__kwdefaults__,
            types.FunctionType(function.__code__, {}, closure=function.__closure__),
        )
        function.__kwdefaults__ = defaults
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def signatures(module_name):
    module, found = importlib.import_module(module_name), {}
    for name in module.__all__:
        item, path = getattr(module, name), f"{module_name}.{name}"
        built_by_users = name not in ("Detector", "Explanation", "Pace", "Reason", "Report", "State", "Trace")
        found[path] = _plain(item.__init__ if inspect.isclass(item) else item) if built_by_users else "class"
        for owner in getattr(item, "__mro__", ()):
            members = [*vars(owner), *vars(owner).get("__annotations__", ())]
            for member in members if owner.__module__.startswith("ssconverge") else ():
                if not member.startswith(("_", "set_")):  # scikit-learn adds the set_ methods
                    value = getattr(item, member, None)
                    found[f"{path}.{member}"] = _plain(value) if callable(value) else "attribute"
    return found


def _detect(detector, values):
    return [state.value for state in detector.run(values).states[::25]]


def _verdict(owner):
    return [
        owner.report.reason.value,
        owner.report.n_steps,
        owner.report.best_step,
        round(owner.report.best_value, 6),
    ]


def _monitor(monitor, values):
    any(monitor.update(value, lr=0.1) for value in values)
    return _verdict(monitor)


def _draw(signal, values):
    return [round(signal(value).value, 6) for value in values[:3]]


def _solve(stop, values):
    from scipy.optimize import OptimizeResult

    with contextlib.suppress(StopIteration):
        for value in values:
            stop(OptimizeResult(x=np.full(2, value), fun=value))
    return _verdict(stop)


def _study(stop, values):
    """A study's state is its stored trials and attributes, here as a release wrote them."""
    study = optuna.create_study()
    for number, value in enumerate(STREAM[: SAVED_AT if len(values) == SAVED_AT else 2 * SAVED_AT]):
        study.add_trial(optuna.create_trial(value=value))
        study.set_user_attr(f"ssconverge:v1:{number}", {"draws": [1.0, 1.5], "n_evals": 2})
    stop.should_stop(study)
    return [*_verdict(stop), stop.report.extra_evals]


def _train(stop, values):
    if hasattr(stop, "stop_all"):
        any(stop("trial", {"loss": value}) for value in values)
    else:
        stop._watch("val_loss")
        any(stop._step(float(value), stop._run.position + 1) for value in values)
    weights = stop.state_dict(tensors=True)["weights"] if getattr(stop, "model", None) else None
    return _verdict(stop) + ([weights["weight"].tolist()] if weights else [])


def _adapter(module, name="SteadyStateCallback"):
    return getattr(importlib.import_module(f"ssconverge.integrations.{module}"), name)


def _with_model(name):
    import torch

    model = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.ones_(model.weight)
    optimizer = [torch.optim.SGD(model.parameters())] * (name == "SteadyStateLR")
    return _adapter("torch", name)(*optimizer, model=model)


# name: (make one, feed it values and say what came of them)
CORE_STATES = {
    **{make.__name__: (make, _detect) for make in DETECTORS},
    "BayesianPartition from history": (
        lambda: ssc.BayesianPartition.from_history(STREAM[400:], support=5),
        _detect,
    ),
    "Monitor": (ssc.Monitor, _monitor),
    "RandomSubsetSSD": (lambda: ssc.RandomSubsetSSD(lambda x: STREAM[:8] - x), _draw),
    "RandomSubsetLoss": (lambda: ssc.RandomSubsetLoss(lambda x: STREAM[:8] * x), _draw),
    "WorstOfN": (lambda: ssc.WorstOfN(float), _draw),
    "scipy": (lambda: _adapter("scipy")(signal=ssc.RandomSubsetLoss(lambda x: STREAM[:8] + x[0])), _solve),
    "optuna": (lambda: _adapter("optuna")(signal=ssc.WorstOfN(lambda params: 1.0)), _study),
}
FRAMEWORK_STATES = {
    **{
        name: (lambda name=name: _adapter(name)(), _train)
        for name in (m.split(".")[-1] for m in FRAMEWORKS[1:])
    },
    "torch": (lambda: _with_model("SteadyStateCallback"), _train),
    "torch scheduler": (lambda: _with_model("SteadyStateLR"), _train),
}


def extends(new, old):
    """Whether a signature takes every call that an older one took: it only adds optional keywords."""
    if not old.startswith("("):
        return new == old
    if "average='auto'" in new:  # a default that has become better; each call is still taken
        old = old.replace("average=False", "average='auto'")
    if new.startswith("(value=None, *, lr=None, hold=False)"):  # with a signal, the value is left out
        old = old.replace("(value, ", "(value=None, ")
    if "scheduler=None, mode=None" in new:  # None stands for the same default, which comes from the name
        old = old.replace("mode='min'", "mode=None")
    added = [part for part in new[1:-1].split(", ") if part not in old[1:-1].split(", ")]
    kept = ", ".join(part for part in new[1:-1].split(", ") if part not in added)
    keywords = new if new.startswith(f"{old[:-1]}, ") else new.partition("*")[2]
    return kept == old[1:-1] and all(part == "*" or ("=" in part and part in keywords) for part in added)


def check_signatures(module_name):
    assert signatures(module_name) == recorded("signatures")[module_name], "run python -m tests.released"


def unpack(folder, version):
    """The files that a release wrote, and what it reported of each."""
    with zipfile.ZipFile(FOLDER / f"files_v{version}.zip") as archive:
        archive.extractall(folder)
    return json.loads((folder / "reports.json").read_text())


def summary(report):
    return [report.reason.value, report.n_steps, report.best_step, report.best_value]


def names_in(saved):
    """The tree of names in saved state."""
    if isinstance(saved, dict):
        return {name: names_in(item) for name, item in saved.items()}
    return [names_in(item) for item in saved if isinstance(item, dict)] if isinstance(saved, list) else None


def check_state(version, name, make, feed):
    if name == "catboost" and version < 3:
        pytest.skip("this adapter is newer")
    saved, item = recorded(f"state_v{version}")[name], make()
    item.load_state_dict(saved["state"])
    expected = saved["then"]
    if (version, name) in MOVED:
        feed(uninterrupted := make(), STREAM[:SAVED_AT])
        expected = feed(uninterrupted, STREAM[SAVED_AT:])
    assert feed(item, STREAM[SAVED_AT:]) == expected
    before = item.state_dict()
    for change, cause in (
        ({"version": 99}, "format version 99"),
        ({"class": "Other"}, "its class is 'Other'"),
    ):
        with pytest.raises(ValueError, match=cause):
            item.load_state_dict(saved["state"] | change)
    assert item.state_dict() == before
    if version == before["version"]:
        item.load_state_dict(saved["state"])
        assert names_in(item.state_dict()) == names_in(saved["state"])
