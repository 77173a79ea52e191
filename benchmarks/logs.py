"""The command line's time and memory, beside pandas': ``python -m benchmarks.logs`` (not on Windows)."""

import argparse
import os
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from .tables import publish, table

SIZE = 10**6
PANDAS = {"CSV": "read_csv({!r})", "JSON": "read_json({!r}, lines=True)"}
RUNS = {"settles": lambda i: 100 * 0.999**i, "never settles": lambda i: -i}
LINES = {
    "CSV": ("step,val_loss\n", "{},{:.4f}\n"),
    "CSV with dates and a rate": ("time,step,val_loss,lr\n", "2026-01-05 08:00:00,{},{:.4f},0.001\n"),
    "JSON Lines": ("", '{{"step": {}, "val_loss": {:.4f}}}\n'),
    "JSON Lines with text": ("", '{{"split": "all", "step": {}, "val_loss": {:.4f}}}\n'),
}


def cost(*arguments):
    """Processor seconds and peak memory of one Python process."""
    child = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    page, rows = "command-line.md" if parser.parse_args().write else None, []
    with tempfile.TemporaryDirectory() as folder:
        for command, kind, run in [*product(["replay"], LINES, RUNS), ("detect", "CSV", "settles")]:
            (header, line), path = LINES[kind], str(Path(folder) / "log")
            with open(path, "w") as file:
                noise = np.random.default_rng(0).normal(size=9973).tolist()
                file.write(header)
                file.writelines(line.format(i, noise[i % 9973] + RUNS[run](i)) for i in range(SIZE))
            ours = cost("-m", "ssconverge", command, path, "--json")
            theirs = cost("-c", "import pandas; pandas." + PANDAS[kind.split()[0]].format(path))
            rows.append([f"`{command}`, {kind}", run, *(f"{a / b:.1f}" for a, b in zip(ours, theirs))])
    publish("size", table(["Command", "The run", "Time over pandas", "Memory over pandas"], rows), page)


if __name__ == "__main__":
    main()
