"""What the training adapters cost in memory, disk and time: ``python -m benchmarks.costs``."""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from sklearn.base import clone
from sklearn.datasets import make_friedman1
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor, RandomForestRegressor

from ssconverge.integrations.sklearn import SteadyStateRegressor

from .common.tables import publish, table


def memory(frozen):
    """The peak that three new bests, a checkpoint and the restore add, over the size of a model of 1 GB."""
    import torch

    from ssconverge.integrations.torch import SteadyStateCallback

    model = torch.nn.Sequential(*(torch.nn.Linear(4000, 4000, bias=False) for _ in range(16)))
    model[:frozen].requires_grad_(False)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with SteadyStateCallback(model=model) as stop, tempfile.TemporaryFile() as file:
        any(map(stop, (3.0, 2.0, 1.0, 2.0)))
        torch.save(stop.state_dict(tensors=True), file)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / (16 * 4 * 4000**2)


def averaging_memory(average):
    """The peak that training and validating with a stopper add, over the size of a model of 1 GB."""
    import torch

    from ssconverge.integrations.torch import SteadyStateCallback

    model = torch.nn.Sequential(*(torch.nn.Linear(2000, 2000, bias=False) for _ in range(64)))
    optimizer = torch.optim.SGD(model.parameters())
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with SteadyStateCallback(model=model, optimizer=optimizer, average=average) as stop:
        for loss in (3.0, 2.0, 1.0, 2.0):
            for _ in range(4):
                optimizer.step()
            with stop.averaged():
                pass
            stop(loss)
    return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / (64 * 4 * 2000**2)


def averaging_time(kind):
    """What the average adds to a step of a network of ten million weights, at a batch of 64."""
    import torch

    from ssconverge.integrations.torch import SteadyStateCallback

    model = torch.nn.Sequential(
        *(torch.nn.Sequential(torch.nn.Linear(1000, 1000), torch.nn.ReLU()) for _ in range(10))
    )
    optimizer, rows = getattr(torch.optim, kind)(model.parameters(), lr=1e-4), torch.randn(64, 1000)
    stop, spent = SteadyStateCallback(model=model, average=True), {False: [], True: []}

    def train():
        for _ in range(12):
            optimizer.zero_grad()
            model(rows).square().mean().backward()
            optimizer.step()

    for averages in [False, True] * 15:
        stop.optimizer = optimizer if averages else None
        spent[averages].append(timed(train)[0])
    return np.median(np.divide(spent[True], spent[False])) - 1


def lora_checkpoint(watched):
    """The bytes in a checkpoint of a small BERT with rank-8 adapters."""
    import peft
    import transformers

    from ssconverge.integrations.transformers import SteadyStateCallback

    sizes = {"hidden_size": 256, "num_hidden_layers": 4, "num_attention_heads": 4, "intermediate_size": 1024}
    model = transformers.BertForSequenceClassification(transformers.BertConfig(**sizes))
    model = peft.get_peft_model(model, peft.LoraConfig(r=8, task_type="SEQ_CLS"))
    rows = [{"input_ids": [i, 1], "labels": i % 2} for i in range(8)]
    with tempfile.TemporaryDirectory() as folder:
        args = transformers.TrainingArguments(
            folder, num_train_epochs=1, eval_strategy="epoch", save_strategy="epoch", use_cpu=True
        )
        callbacks = [SteadyStateCallback()] * watched
        transformers.Trainer(model, args, train_dataset=rows, eval_dataset=rows, callbacks=callbacks).train()
        return sum(path.stat().st_size for path in Path(folder).rglob("*.*"))


def timed(function, *args):
    start = time.process_time()
    result = function(*args)
    return time.process_time() - start, result


def trees_row(estimator, size):
    X, y = make_friedman1(size, noise=1, random_state=0)
    ours, model = timed(SteadyStateRegressor(estimator, random_state=0).fit, X, y)
    name = "max_iter" if hasattr(estimator, "max_iter") else "n_estimators"
    plain, _ = timed(clone(estimator).set_params(**{name: model.n_iter_}).fit, X, y)
    return [f"`{type(estimator).__name__}`", f"{size:,}", model.n_iter_, f"{ours / plain:.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the tables in docs/")
    page = "costs.md" if parser.parse_args().write else None
    histogram = HistGradientBoostingRegressor(early_stopping=False)
    fits = [
        (histogram, 2000),
        (histogram, 50_000),
        (GradientBoostingRegressor(), 2000),
        (RandomForestRegressor(), 2000),
    ]
    header = ["Estimator", "Rows", "Rounds or trees", "Time over a plain fit of as many"]
    publish("trees", table(header, [trees_row(*fit) for fit in fits]), page)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        whole, part = pool.map(memory, (0, 15))
        ours, plain = pool.map(lora_checkpoint, (True, False))
        with_average, without = pool.map(averaging_memory, (True, False))
        adam, sgd = (pool.submit(averaging_time, kind).result() for kind in ("Adam", "SGD"))
    rows = [
        ["Peak memory added, over the size of a model of 1 GB", f"{whole:.2f}"],
        ["The same, with 15 of its 16 layers frozen", f"{part:.2f}"],
        [f"A LoRA checkpoint ({ours / 1e6:.2f} MB), over one without us", f"{ours / plain:.2f}"],
        [
            "Peak memory that `average=True` adds to that, over the model's size",
            f"{with_average - without:.2f}",
        ],
        ["Time that it adds to a step of Adam: ten million weights, a batch of 64", f"{adam:.1%}"],
        ["The same for plain SGD", f"{sgd:.1%}"],
    ]
    publish("sizes", table(["Cost", "Ratio"], rows), page)


if __name__ == "__main__":
    main()
