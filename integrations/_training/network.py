"""What the adapters for neural networks add to the life cycle: the best weights, and the average."""

from __future__ import annotations

import base64
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar, Self

from ssconverge import Detector, Monitor, Observation, _checks
from ssconverge._options import Validator, optional
from ssconverge._stopping import metric_names
from ssconverge._stopping.observation import is_finite, read
from ssconverge._stopping.schedules import NO_SCHEDULE, Outlook
from ssconverge._stopping.verdict import is_best_luck

from .._common.adapter import Signal, measure
from .._common.runs import Start
from .average import Average, already_averaged
from .lifecycle import TrainingAdapter
from .scores import OtherScores
from .their_arguments import taking_their_arguments
from .weights import Keeper, Network, Snapshot

SIGNAL_NAME = "signal"  # It stands in the place of a metric's name.


class NetworkAdapter(TrainingAdapter):
    """As a context manager, it restores the best weights however the block ends."""

    _fields: ClassVar[Mapping[str, str]] = {
        **TrainingAdapter._fields,
        "average": "_average",
        "signal": "_saved_signal",
    }
    _validators: ClassVar[Mapping[str, Validator]] = {
        **TrainingAdapter._validators,
        "average": _checks.flag,
        "strict": _checks.flag,
        "signal": optional(_checks.function),
    }
    _live: ClassVar[tuple[str, ...]] = (*TrainingAdapter._live, "_network")
    _network: Any = None  # the framework's model
    _network_class: ClassVar[type[Network]]  # which reads and writes its weights
    _how_to_validate = "watch a metric that the framework computes on validation data"
    average: bool = False
    strict: bool = True
    _has_warned_of_missing = False
    _has_warned_of_luck = False

    @taking_their_arguments
    def __init__(
        self,
        *,
        monitor: str | None = None,
        mode: str | None = None,
        restore_best: bool = True,
        wait_for_schedule: bool = True,
        budget: int | None = None,
        ideal: float | None = None,
        min_gain: float | None = None,
        caution: float = 1.0,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
        average: bool = False,
        strict: bool = True,
        patience: int | None = None,
        signal: Signal | None = None,
    ) -> None:
        self.signal = signal
        self.average = average
        self.strict = strict
        super().__init__(
            monitor=monitor,
            mode=mode,
            restore_best=restore_best,
            wait_for_schedule=wait_for_schedule,
            budget=budget,
            ideal=ideal,
            min_gain=min_gain,
            caution=caution,
            detector=detector,
            warmup=warmup,
            verbose=verbose,
            patience=patience,
        )

    def _check_combination(self, options: Mapping[str, Any]) -> None:
        super()._check_combination(options)
        if options.get("signal") is not None and options["monitor"] is not None:
            raise ValueError("signal= and monitor= each say what to watch; leave one of them out")

    def _access(self) -> Network:
        return self._network_class(self._network)

    def _tell(self, stopped: bool) -> None:
        if self._network_class.may_print():
            super()._tell(stopped)

    def _forget(self) -> None:
        super()._forget()
        self._keeper = Keeper()
        self._average = Average()
        self._has_warned_of_missing = False
        self._has_warned_of_luck = False

    def _note_missing_metric(self, names: Iterable[str], wanted: str | None = None) -> None:
        """Raise an error or warn, because an evaluation has no value for us."""
        if self._metric == SIGNAL_NAME:
            raise ValueError("this run has been watching a signal, so pass signal= again to go on with it")
        error = self._missing(names, wanted)
        if self.strict and not self._metric:
            raise ValueError(f"{error}, or pass strict=False if it is logged only now and then")
        if not self._has_warned_of_missing:
            self._has_warned_of_missing = True
            warnings.warn(f"evaluations are passed over where {error}", stacklevel=2)

    def _new_monitor(self, **settings: Any) -> Monitor:
        return super()._new_monitor(**settings, average=self.average)

    def _begin_training(self, holder: Any, start: Start, fit: Any = None) -> None:
        self._recover_from_crash()
        super()._begin_training(holder, start, fit)
        if self.average and any(
            sibling.average for sibling in self._guard.siblings(self) if sibling is not self
        ):
            raise already_averaged("Another stopper of this fit averages the weights")

    @property
    def _restores(self) -> bool:
        return self.restore_best and self._network is not None

    def _take_network(self, network: Any) -> None:
        """Call this before training changes the network."""
        self._network = network
        if network is not None:
            kept = self._keeper.best.values if self._keeper.best else {}
            self._access().check_owner([*kept, *self._average.names])
        self._recover()
        if self._restores:
            self._keeper.look(self._access())

    # With average=True, an adapter calls the next three around the framework's steps and validations.

    def _after_training_step(self) -> None:
        if self.average:
            self._average.step(self._access)

    def _put_average_in(self) -> None:
        if self.average and self._network is not None:
            self._average.put_in(self._access())

    def _take_average_out(self) -> None:
        if self._average.is_in:
            self._average.take_out(self._access())

    def _recover(self) -> None:
        """If the model holds the average, as one from a checkpoint may, give it the trained weights."""
        if self.average and self._network is not None:
            self._average.recover(self._access())

    def _recover_from_crash(self) -> None:
        """A validation that crashed, in a framework that tells us nothing, has left the average in."""
        if self._average.is_in:
            self._recover()

    @contextmanager
    def _holding_average(self) -> Iterator[None]:
        was_in = self._average.is_in
        self._put_average_in()
        try:
            yield
        finally:
            if not was_in:
                self._take_average_out()

    def _watch_signal(self) -> None:
        """Settle that the signal is what the run watches, if this is its first evaluation."""
        if self._metric not in ("", SIGNAL_NAME):
            raise ValueError(f"this run has been watching {self._metric!r}, so leave out signal= to go on")
        self._watch(SIGNAL_NAME, "min")

    def _measure(self) -> Observation:
        """Return what the signal observes of the model, or of the average, which then stays in the model."""
        assert self.signal is not None
        self._put_average_in()
        # The weights to keep are those that the signal sees, and not any that a validation saw before.
        self._keeper.drop_evaluation()
        with self._access().evaluating() as model:
            return measure(self.signal, model)

    def _step(
        self,
        value: Any,
        position: int,
        outlook: Outlook = NO_SCHEDULE,
        label: str = "",
        logged: Mapping[str, Any] | None = None,
    ) -> bool:
        if not self.average or self.report.stopped:
            return super()._step(value, position, outlook, label, logged)
        if not self._average.was_evaluated:
            raise ValueError(
                f"with average=True, {self._metric!r} must come from a validation that sees the average, and "
                f"this value did not; {self._how_to_validate}"
            )
        stopped = super()._step(value, position, outlook, label, logged)
        if not is_finite(read(value)):  # the average would stay spoilt, even if the weights were mended
            self._take_average_out()
            self._average.clear()
        return stopped

    def _during_evaluation(self) -> None:
        if self._restores and not self.report.stopped and not self.average:
            self._keeper.during_evaluation(self._access())

    def _before_training_step(self) -> None:
        self._keeper.drop_evaluation()
        if self._restores:
            self._keeper.before_change(self._access())

    def _after_evaluation(self, is_best: bool) -> None:
        if self._restores:
            with self._holding_average() if is_best else nullcontext():
                self._keeper.after_evaluation(self._access(), is_best)
            self._warn_if_best_is_luck()
        best = self.report.best_value if self.average else None
        if best is not None:
            self._average.horizon.note(best, self._monitor.ideal)

    def _warn_if_best_is_luck(self) -> None:
        if self._has_warned_of_luck or metric_names.is_validation(self._metric):
            return
        if is_best_luck(self.report):
            self._has_warned_of_luck = True
            warnings.warn(
                "these values are as noisy as a minibatch's loss, so the best of them is luck, but its "
                "weights are copied and will be restored; pass restore_best=False to keep the last weights. "
                "If they come from validation data, say so with a name such as monitor='val_loss'",
                stacklevel=2,
            )

    def restore(self) -> None:
        """Load the best weights so far into the model, now."""
        if self._network is None:
            raise ValueError("there is no model to restore: train one first, and in a loop pass model=")
        if not self.restore_best:
            raise ValueError("there is nothing to restore: with restore_best=False no weights are kept")
        self._take_average_out()
        if problem := self._keeper.restore(self._access()):
            self._warn_not_restored(f"The best weights cannot be restored: {problem}")
        elif self._keeper.best is None:
            self._warn_not_restored("No best weights have been kept")

    def _restore(self) -> bool:
        """At the end of training: load the best weights, or say why not. True if they were loaded."""
        if self.average and not self.restore_best and self._network is not None:
            self._average.leave_in(self._access())
        self._take_average_out()
        if self._network is None or not (self._keeper.best or self._keeper.lost):
            return False
        if self._keeper.best and not self._may_restore():
            return False
        if problem := self._keeper.restore(self._access()):
            self._keeper.best = None
            self._keeper.lost = ""
            self._warn_not_restored(f"The best weights cannot be restored: {problem}")
        return not problem

    def _warn_not_restored(self, why: str) -> None:
        warnings.warn(f"{why}. The model is left as it is, and is not the report's best", stacklevel=3)

    def _stay_stopped(self) -> None:
        """For a stopped run in a framework that cannot be kept from one more step: undo that at the end."""
        if self._keeper.best is None and self._network is not None:
            self._keeper.after_evaluation(self._access(), is_best=True)

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        self._average = Average()  # a subclass that pickles its own attributes may have done so without one
        self._other_scores = OtherScores()
        super().__setstate__(pickled)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._guard.is_held:  # the training did not reach its end
            self._guard.release()
            self._restore()

    def state_dict(self, *, tensors: bool = False) -> dict[str, Any]:
        """Return the options, the progress and the best weights as plain data, which strict JSON can hold.

        With `tensors` the weights stay tensors. That takes no time or memory, and suits ``torch.save``.
        """
        if not tensors:
            return super().state_dict()
        state, weights = self._saved_apart()
        return state | {"weights": weights}

    def _saved_apart(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The state without the best weights, and those, for a framework that stores tensors itself."""
        if self._network is not None:
            network = self._access()
            with network.unmerged():
                self._keeper.complete(network)
        weights, left_out = self._keeper.best or ({}, {})
        if self.average:
            weights = weights | self._average.tensors(None if self._network is None else self._access())
        return super()._saved(for_pickle=False) | {"left_out": left_out}, weights

    def _saved(self, for_pickle: bool) -> dict[str, Any]:
        state, weights = self._saved_apart()
        if for_pickle:
            return state | super()._saved(for_pickle) | {"weights": weights}
        data = self._network_class.to_bytes(weights) if weights else b""
        size = 2**28
        # In pieces, since the pickle protocol of torch.save holds no string beyond 4 GB.
        starts = range(0, len(data), size)
        return state | {
            "weights": [base64.b64encode(data[start : start + size]).decode() for start in starts]
        }

    def _take_state(self, state: Mapping[str, Any]) -> None:
        super()._take_state(state)
        weights = state.get("weights")
        if weights and not isinstance(weights, Mapping):
            try:
                weights = self._network_class.from_bytes(
                    b"".join(base64.b64decode(text, validate=True) for text in weights)
                )
            except Exception as error:  # each framework's reader has errors of its own
                raise ValueError("its weights are damaged") from error
        weights = self._average.take_tensors(weights or {})
        if weights:
            self._keeper.best = Snapshot(weights, dict(state.get("left_out", {})))
        elif self.restore_best and self._best_position >= 0:
            self._keeper.lost = "the state that was loaded does not hold them"
