"""Stopping rules, replayed over a recorded run. Each returns the share of work used and the regret."""

import logging
import warnings

import numpy as np
import optuna

import ssconverge as ssc
from ssconverge.integrations import optuna as for_optuna
from ssconverge.integrations import scipy as for_scipy


def outcome(run, step, extra=0):
    """The result of stopping after ``step``, or of the full run if that is None."""
    step = -1 if step is None else step
    return (run.work[step] + extra) / run.work[-1], run.regret[step]


class Playback:
    """Hands out the recorded observation of the present step, in place of evaluating anything."""

    def __call__(self, point):
        return self.observation


class SubsetPlayback(Playback, ssc.RandomSubsetSSD):
    def __init__(self):
        super().__init__(np.asarray)


def ours(run, signal=True, **options):
    """Replay through the entry point that a user would call, and count the signal's evaluations."""
    replay = {"solver": _solver, "study": _study, "curve": _curve}[run.kind]
    return outcome(run, *replay(run, options, signal and run.signal is not None))


def _solver(run, options, signal):
    playback = None
    # least_squares takes the subset signal from its own residuals, when it is given none.
    if signal and "cost" not in run.results[0]:
        playback = Playback() if run.signal[0].replicates else SubsetPlayback()
    callback = for_scipy.SteadyStateCallback(signal=playback, **options)
    for step, result in enumerate(run.results):
        if playback is not None:
            playback.observation = run.signal[step]
        try:
            callback(result)
        except StopIteration:
            return step, callback.report.extra_evals
    return None, callback.report.extra_evals


def trials_of(run):
    space = optuna.distributions.FloatDistribution(np.min(run.results), np.max(run.results))
    for point, value in zip(run.results, run.watched):
        params = {f"x{i}": float(x) for i, x in enumerate(point)}
        yield optuna.create_trial(params=params, distributions=dict.fromkeys(params, space), value=value)


def _study(run, options, signal):
    optuna.logging.set_verbosity(logging.ERROR)
    study, callback = optuna.create_study(), for_optuna.SteadyStateCallback(**options)
    for step, trial in enumerate(trials_of(run)):
        study.add_trial(trial)
        if callback.should_stop(study):
            return step, 0
    return None, 0


def _curve(run, options, signal):
    monitor = ssc.Monitor(**options)
    for step, value in enumerate(run.signal if signal else run.watched.tolist()):
        if monitor.update(value):
            return step, 0  # a validation pass is part of every rule's epoch
    return None, 0


def patience(run, waits):
    """Stop after ``wait`` steps with no new best, for each of ``waits``. Returns (work, regret) arrays."""
    best = np.minimum.accumulate(np.where(np.isfinite(run.watched), run.watched, np.inf))
    steps = np.arange(len(best))
    stale = steps - np.maximum.accumulate(np.where(np.r_[True, best[1:] < best[:-1]], steps, 0))
    stops = np.minimum(np.searchsorted(np.maximum.accumulate(stale), waits), steps[-1])
    return run.work[stops] / run.work[-1], run.regret[stops]


def fixed_budget(run, steps):
    """Stop after each of ``steps`` steps. Returns (work, regret) arrays."""
    return outcome(run, np.minimum(steps, len(run.work)) - 1)


def oracle(run):
    """Stop on first coming within a fifth of the limit, which takes knowledge of the future."""
    return outcome(run, int(np.argmax(run.regret <= run.limit / 5)))


def dlib_rule(run):
    """dlib's trainer: stop when the loss has probably not fallen for many steps.

    Its default of 2000 steps is meant for minibatches; runs under 10,000 steps get 30.
    """
    import dlib

    loss = run.watched[np.isfinite(run.watched)]
    wait = 2000 if len(loss) >= 10_000 else 30
    for step in range(wait + 1, len(loss), max(wait // 40, 1)):
        recent = loss[max(step - 2 * wait, 0) : step + 1].tolist()
        if (
            min(dlib.count_steps_without_decrease(recent), dlib.count_steps_without_decrease_robust(recent))
            >= wait
        ):
            return outcome(run, step)
    return outcome(run, None)


def emmr(run):
    """Optuna's terminator, as its documentation sets it up. It is asked every tenth trial, for speed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from optuna import terminator

        improvement = terminator.EMMREvaluator(seed=0)
        rule = terminator.Terminator(improvement, terminator.MedianErrorEvaluator(improvement))
        study = optuna.create_study()
        for step, trial in enumerate(trials_of(run)):
            study.add_trial(trial)
            if step % 10 == 9 and rule.should_terminate(study):
                return outcome(run, step)
    return outcome(run, None)
