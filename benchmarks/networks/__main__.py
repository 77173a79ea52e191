"""Averaged weights on small networks, live: ``python -m benchmarks.networks``."""

import argparse
import copy
import pickle
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from ssconverge.integrations.torch import SteadyStateCallback

from ..common.tables import DOCS, publish, table
from ..curves import Curve, ours
from . import picture
from .tasks import HARD, HELD_OUT, TUNING, Training

CACHE = Path(__file__).resolve().parents[2] / ".cache" / "networks"
SEEDS = range(3)
EMA_DECAYS = 0.99, 0.999
AVERAGED = "ssconverge, `average=True`"


def floats(model):
    return [value for value in model.state_dict().values() if value.is_floating_point()]


def full_run(job):
    """Each epoch's validation loss, test loss and test accuracy: of the weights, and of each EMA."""
    path = CACHE / "-".join(map(str, (*job, *EMA_DECAYS))).replace(":", "")
    if path.exists():
        return pickle.loads(path.read_bytes())
    training = Training(*job)
    shadows = [copy.deepcopy(training.model) for _ in EMA_DECAYS]
    averages, weights = list(map(floats, shadows)), floats(training.model)

    def update_averages(*_):
        for average, decay in zip(averages, EMA_DECAYS):
            torch._foreach_lerp_(average, weights, 1 - decay)

    training.optimizer.register_step_post_hook(update_averages)
    scores = []
    for _ in range(training.task.epochs):
        training.train_epoch()
        scores.append(
            [
                (training.score(training.validation, model)[0], *training.score(training.test, model))
                for model in (training.model, *shadows)
            ]
        )
    found = np.transpose(scores, (1, 0, 2))
    CACHE.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pickle.dumps(found))
    return found


def averaged_run(job):
    """As a user would write it. Returns the validation losses, and the test loss and accuracy."""
    training, losses = Training(*job), []
    parts = {"model": training.model, "optimizer": training.optimizer, "scheduler": training.scheduler}
    with SteadyStateCallback(**parts, average=True, budget=training.task.epochs, ideal=0) as stop:
        for _ in range(training.task.epochs):
            training.train_epoch()
            with stop.averaged():
                losses.append(training.score(training.validation)[0])
            if stop(losses[-1]):
                break
    return losses, training.score(training.test)


def unaveraged_stop(job, losses):
    """Our stop without averaging, replayed with the run's own schedule."""
    if job[1] == "constant":
        return ours(Curve(losses, 1, "", 1, False), ("budget", "ideal"))
    training = Training(*job)
    stop = SteadyStateCallback(scheduler=training.scheduler, budget=len(losses), ideal=0)
    for loss in losses:
        training.optimizer.step()
        training.scheduler.step()
        if stop(loss):
            break
    return stop.report.n_steps - 1


def patience(scores, wait):
    curve = Curve(scores[:, 0], 1, "", 1, False)
    return curve.first(curve.stale >= wait)


def outcomes(job):
    """For each rule: the work, and the test loss and accuracy beside those of the full run's best epoch."""
    torch.set_num_threads(1)
    raw, *emas = full_run(job)
    losses, (loss, accuracy) = averaged_run(job)
    found = {AVERAGED: (len(losses), loss, accuracy)}
    stops = {"ssconverge": (raw, unaveraged_stop(job, raw[:, 0]))}
    stops |= {f"Patience {wait}": (raw, patience(raw, wait)) for wait in (5, 10, 20)}
    for decay, ema in zip(EMA_DECAYS, emas):
        stops[f"EMA at {decay}, patience 10"] = ema, patience(ema, 10)
    for name, (scores, step) in stops.items():
        found[name] = step + 1, *scores[scores[: step + 1, 0].argmin(), 1:]
    _, full_loss, full_accuracy = raw[raw[:, 0].argmin()]
    relative = {
        name: (epochs / len(raw), loss / full_loss - 1, accuracy - full_accuracy)
        for name, (epochs, loss, accuracy) in found.items()
    }
    return picture.Result(job, relative, raw[:, 0], losses)


def rows(results):
    for rule in results[0].outcomes:
        work, loss, accuracy = np.transpose([result.outcomes[rule] for result in results])
        points = f"{100 * np.nanmean(accuracy):+.2f}"
        yield [rule, f"{work.mean():.0%}", f"{loss.mean():+.1%}", f"{loss.max():+.1%}", points]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="the tasks that the rule was settled on")
    parser.add_argument("--write", action="store_true", help="put the tables and the picture in docs/")
    parser.add_argument("--worst", type=Path, help="draw the ten worst runs in this file")
    args = parser.parse_args()
    if args.write and args.tuning:
        parser.error("the docs hold the held-out tasks")
    tasks = TUNING if args.tuning else HELD_OUT
    suites = {name: list(product(tasks, [name], SEEDS)) for name in ("constant", "cosine")}
    suites["hard"] = list(product(HARD, ["cosine"], SEEDS))
    with ProcessPoolExecutor() as pool:
        found = {name: list(tqdm(pool.map(outcomes, jobs), name, len(jobs))) for name, jobs in suites.items()}
    header = ["Rule", "Work", "Test loss", "Worst run", "Accuracy, in points"]
    for name, results in found.items():
        publish(name, table(header, rows(results)), "averaging.md" if args.write else None)
    if args.write:
        picture.draw_trade_off(found, DOCS / "img" / "averaging.png")
    if args.worst:
        picture.draw_worst([result for results in found.values() for result in results], AVERAGED, args.worst)


if __name__ == "__main__":
    main()
