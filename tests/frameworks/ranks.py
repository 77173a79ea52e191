"""One of two ranks: ``python -m tests.frameworks.ranks FRAMEWORK FOLDER``, with RANK and the rest set."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from .harness import FIT, HELD, Run, callback, loss_of, train_lightning, train_torch


def averaged_ddp(average):
    """The weights when training ends, and whether the restored model scores the best."""
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.BatchNorm1d(3), torch.nn.Linear(3, 1))
    model, optimizer = DistributedDataParallel(net), torch.optim.SGD(net.parameters(), 0.1)
    with callback("torch", model=model, optimizer=optimizer, average=average, caution=9) as stop:
        for _ in range(15):
            for start in range(4 * rank, 32, 8):
                optimizer.zero_grad()
                loss_of(model.train(), [part[start : start + 4] for part in FIT]).backward()
                optimizer.step()
            with torch.no_grad(), stop.averaged():
                value = loss_of(model.eval(), HELD)
            stop(value)
        trained = torch.nn.utils.parameters_to_vector(net.parameters()).tolist()
    return trained, loss_of(net.eval(), HELD).item() == stop.report.best_value


framework, folder, rank = sys.argv[1], Path(sys.argv[2]), int(os.environ["RANK"])
epochs = np.arange(300)
own = 1 + np.exp(-epochs / (2, 8)[rank])  # alone, rank 0 would stop far sooner
spoilt = {"differ": own, "one nan": np.where((epochs == 9) & (rank == 1), np.nan, own)}
spoilt["dead"] = np.where((epochs >= 9) & (rank == 1), np.nan, own)
if framework == "torch":
    dist.init_process_group("gloo")
results = {}
for name, curve in spoilt.items():
    stop, run = (
        callback(framework),
        Run(folder / (name + str(rank) * (framework == "torch")), curve, budget=300),
    )
    run.folder.mkdir(exist_ok=True)
    if framework == "torch":
        train_torch(stop, run)
    else:
        train_lightning(stop, run, devices=2, strategy="ddp")
    results[name] = [len(run.prints), stop.report.reason.value, stop.report.best_step]
if framework == "torch":
    results["averaging"] = [averaged_ddp(average) for average in (False, True)]
else:
    stop = callback(framework, average=True)
    _, module = train_lightning(
        stop, Run(folder / "averaging", budget=30), batches=8, devices=2, strategy="ddp"
    )
    results["averaging"] = loss_of(module.net, HELD).item() == stop.report.best_value
(folder / f"{rank}.json").write_text(json.dumps(results))
dist.barrier()
dist.destroy_process_group()
