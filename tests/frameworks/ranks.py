"""One of two ranks: ``python -m tests.frameworks.ranks FRAMEWORK FOLDER``, with RANK and the rest set."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import torch.distributed as dist

from .harness import Run, callback, train_lightning, train_torch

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
(folder / f"{rank}.json").write_text(json.dumps(results))
dist.barrier()
dist.destroy_process_group()
