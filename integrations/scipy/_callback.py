"""The callback for scipy.optimize, which has three callback protocols."""

from __future__ import annotations

import inspect
import math
import numbers
import threading
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ssconverge import Detector, Report, _checks
from ssconverge._showing.progress import Progress
from ssconverge._stopping.verdict import Ending
from ssconverge.monitor import Kind

from .._common.adapter import Signal, SignalAdapter
from .._common.callers import frames_in
from .._common.runs import Start
from ._session import Session

SOLVERS = ("minimize", "least_squares", "differential_evolution", "basinhopping", "dual_annealing")


class _CallSignature:
    """scipy hands over the objective's value only to a callback with exactly this signature."""

    def __get__(self, instance: object, owner: type) -> inspect.Signature | None:
        return None if instance is None else inspect.signature(lambda intermediate_result: None)


class SteadyStateCallback(SignalAdapter):
    """Stop a scipy.optimize solver on steady state: pass it as ``callback=``, or to a drop-in as ``stop=``.

    Solvers that use it at the same time are kept apart, and `report` is that of the one that began last.

    Parameters
    ----------
    signal : callable, optional
        Called with the solver's current ``x`` each iteration, for example a `RandomSubsetSSD` or a
        `WorstOfN`. Its evaluations are in ``report.extra_evals``, and not in ``nfev``.
    confirm : bool
        Whether a drop-in may evaluate the objective itself: to measure its noise, to check that the answer
        is a minimum, and to pick the best of noisy candidates. Without that it stops much later.
    budget : int, optional
        The most steps that the run may take. It may stop once the rest of them would gain little. A curve
        is not judged in the first 15% of them, up to 40 steps. Adapters fill it in where their framework
        knows it.
    ideal : float, optional
        The best value possible, such as 0 for a loss or 1 for an accuracy. A run that reaches it stops. If
        a value is better still, it is ignored from then on.
    min_gain : float, optional
        A remaining gain under this, in the objective's units, is nothing to you.
    caution : float
        More is later and safer: 2 halves each tolerance and doubles each wait. It never gives an earlier
        stop.
    detector : Detector, optional
        Another test for steady state than `Plateau`. The waits, the stop on a rise and the vetoes still
        apply, unless you wrote the detector yourself. Each run works on a fresh copy of it.
    warmup : int
        How many opening steps to leave out. They are no evidence and cannot stop the run. Unless they are
        trials, they give up the best value to the first finite one that follows.
    verbose : bool
        Whether to print a line of progress at the first step, every ten seconds, and at the stop.
    noisy : bool
        Whether a drop-in is to treat the objective as noisy even if each point always gives the same value,
        as with a simulation whose seed is fixed. Its roughness from point to point then counts as noise.
    """

    _fields: ClassVar = {**SignalAdapter._fields, "session": "_session"}
    _validators: ClassVar = {
        **SignalAdapter._validators,
        "confirm": _checks.flag,
        "noisy": _checks.flag,
    }
    __signature__ = _CallSignature()
    confirm: bool
    noisy: bool

    def __init__(
        self,
        *,
        signal: Signal | None = None,
        confirm: bool = True,
        budget: int | None = None,
        ideal: float | None = None,
        min_gain: float | None = None,
        caution: float = 1.0,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
        noisy: bool = False,
    ) -> None:
        self.confirm = confirm
        self.noisy = noisy
        super().__init__(
            signal=signal,
            budget=budget,
            ideal=ideal,
            min_gain=min_gain,
            caution=caution,
            detector=detector,
            warmup=warmup,
            verbose=verbose,
        )
        self._result: OptimizeResult | None = None
        self._calls = threading.local()  # holds the session of a thread's calls that come from no solver

    def _check_combination(self, options: Mapping[str, Any]) -> None:
        super()._check_combination(options)
        if options["noisy"] and not options["confirm"]:
            raise ValueError(
                "noisy=True needs evaluations of our own, which confirm=False forbids; leave one out"
            )

    @property
    def result(self) -> OptimizeResult | None:
        """The result of the last drop-in. After an error or Ctrl-C it has the best point so far."""
        return self._result

    @property
    def report(self) -> Report:
        """The verdict on the present run, or on the last one."""
        return self._session.report

    def reset(self) -> None:
        """Forget the run. Each call of a solver does this by itself, unless state was just loaded."""
        self._forget()
        self._calls = threading.local()

    def _forget(self) -> None:
        super()._forget()
        self._session = Session(self._new_monitor())

    def _hand_to_monitors(self, name: str, value: object) -> None:
        setattr(self._session.monitor, name, value)

    def _saved(self, for_pickle: bool) -> dict[str, Any]:
        # A solver has no position to go by, so a pickle is taken for a checkpoint.
        return super()._saved(for_pickle) | ({"loaded": True} if for_pickle else {})

    def _open(
        self, kind: Kind, x: ArrayLike, stops_are_checked: bool = False, budget: float | None = None
    ) -> Session:
        """The session for a call of a solver that is beginning."""
        with self._guard.lock:
            if self.report.stopped:  # a solver cannot be kept from starting, so this is another run
                self._forget()
            goes_on = self._begin(Start(mark=f"{kind} of {np.size(x)}")) and self.report.n_steps
            if goes_on and self._session.monitor.kind is None:  # as in a state of format 1
                from ssconverge._saving.migration import settle_kind

                settle_kind(self._session.monitor, kind)
            if self._session.monitor.kind != kind or not self.report.n_steps:
                limit = int(budget) if budget is not None and 1 <= budget < math.inf else None
                self._session = Session(self._new_monitor(kind=kind, budget=limit))
            else:  # Up to format 4, a drop-in's monitor was saved with a quarter of its caution.
                self._session.monitor.caution = self._new_monitor().caution
            self._session.signal = self.signal
            self._session.stops_are_checked = stops_are_checked
            self._session.ending = Ending()
            self._progress = Progress()
            return self._session

    def _show_progress(self, session: Session, has_ended: bool) -> None:
        if self.verbose:
            self._progress.show(lambda: session.report, has_ended)

    def _session_of_caller(self, kind: Kind, x: ArrayLike) -> Session:
        """scipy tells a callback of no beginning, so a run is known by the call of its solver.

        The session is kept among that call's local variables, so that we hold nothing of it once it has
        ended. Where there is no solver, a thread's calls are one run until it stops.
        """
        solver = next((frame for frame in frames_in("scipy") if frame.f_code.co_name in SOLVERS), None)
        variables = vars(self._calls) if solver is None else solver.f_locals
        key = f"ssconverge {id(self._calls)}"
        owner, session = variables.get(key, (None, None))
        if owner is not self._calls or session.report.stopped or session.monitor.kind != kind:
            session = self._open(kind, x)
            variables[key] = self._calls, session
        return session  # type: ignore[no-any-return]

    def __call__(self, *args: Any, intermediate_result: Any = None) -> bool:
        if self.noisy:
            raise ValueError(
                "noisy=True needs evaluations of our own, which a callback cannot make; import the solver "
                "from ssconverge.integrations.scipy, and pass this as stop="
            )
        if len(args) == 3:
            if not _is_hop(*args):
                raise TypeError(
                    "three arguments must be basinhopping's or dual_annealing's (x, f, a flag), got "
                    f"{', '.join(map(_checks.shown, args))}; for another optimizer use ssconverge.Monitor"
                )
            session = self._session_of_caller("hops", args[0])
            has_stopped = session.add_hop(args[0], args[1])
            self._show_progress(session, has_stopped)
            return has_stopped
        result = args[-1] if args else intermediate_result
        if len(args) > 3 or not (isinstance(result, OptimizeResult) and {"x", "fun"} <= result.keys()):
            raise TypeError(
                "this solver gives its callback no OptimizeResult with x and fun (TNC never does, SLSQP from "
                "scipy 1.17 and COBYLA from 1.16); use "
                "ssconverge.integrations.scipy.minimize in place of scipy's, or else ssconverge.Monitor"
            )
        session = self._session_of_caller(
            "population" if "population_energies" in result else "solver", result.x
        )
        has_stopped = session.add_iteration(result)
        self._show_progress(session, has_stopped)
        if has_stopped:
            raise StopIteration
        return False


def _is_hop(x: Any, value: Any, flag: Any) -> bool:
    """The flag says whether a hop was accepted, or in which of three ways annealing found it."""
    is_flag = isinstance(flag, numbers.Integral | np.bool_) and flag in (0, 1, 2)
    return is_flag and isinstance(x, np.ndarray | list | tuple) and np.size(value) == 1
