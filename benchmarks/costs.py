"""What the training adapters cost in memory, disk and time: ``python -m benchmarks.costs``."""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from sklearn.datasets import load_digits, make_classification
from sklearn.linear_model import SGDClassifier
from sklearn.preprocessing import scale

from ssconverge.integrations.sklearn import SteadyStateClassifier

from .tables import publish, table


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


def wrapper_row(name, scoring, X, y):
    """Medians of five seeds."""
    ratios, classes = [], np.unique(y)
    for seed in range(5):
        plain, _ = timed(SGDClassifier(random_state=seed).fit, X, y)
        ours, model = timed(
            SteadyStateClassifier(SGDClassifier(), scoring=scoring, random_state=seed).fit, X, y
        )
        inner = SGDClassifier(random_state=seed)
        epochs = sum(timed(inner.partial_fit, X, y, classes)[0] for _ in range(model.n_iter_))
        ratios.append((ours / epochs, ours / plain, model.n_iter_))
    epoch, whole, n_epochs = np.median(ratios, axis=0)
    return [name, scoring or "the loss", f"{epoch:.2f}", f"{whole:.1f}", f"{n_epochs:.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the tables in docs/")
    page = "training-results.md" if parser.parse_args().write else None
    X, y = load_digits(return_X_y=True)
    data = {"digits": (scale(X), y)} | {
        f"{n:,} x 50": make_classification(n, 50, random_state=0) for n in (1000, 50_000)
    }
    header = ["Data", "Watching", "An epoch over `partial_fit`", "The fit over a plain fit", "Epochs"]
    publish(
        "wrapper",
        table(
            header,
            [wrapper_row(name, scoring, *data[name]) for scoring in (None, "accuracy") for name in data],
        ),
        page,
    )
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        whole, part = pool.map(memory, (0, 15))
        ours, plain = pool.map(lora_checkpoint, (True, False))
    rows = [
        ["Peak memory added, over the size of a model of 1 GB", f"{whole:.2f}"],
        ["The same, with 15 of its 16 layers frozen", f"{part:.2f}"],
        [f"A LoRA checkpoint ({ours / 1e6:.2f} MB), over one without us", f"{ours / plain:.2f}"],
    ]
    publish("sizes", table(["Cost", "Ratio"], rows), page)


if __name__ == "__main__":
    main()
