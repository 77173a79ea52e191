"""How the command line's time and memory grow with a log: ``python -m benchmarks.logs`` (not on Windows)."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from .tables import publish, table

SIZES = (10**5, 10**6, 10**7)
LINES = {
    "CSV": ("step,val_loss\n", "{},{:.4f}\n"),
    "JSON Lines": ("", '{{"step": {}, "val_loss": {:.4f}}}\n'),
}


def cost(command, path):
    """Processor seconds and peak memory of one call."""
    child = subprocess.Popen(
        [sys.executable, "-m", "ssconverge", command, path, "--json"], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"ssconverge {command} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    page, rows = "command-line.md" if parser.parse_args().write else None, []
    with tempfile.TemporaryDirectory() as folder:
        for command, kind in (("replay", "CSV"), ("replay", "JSON Lines"), ("detect", "CSV")):
            (header, line), path, costs = LINES[kind], Path(folder) / "log", []
            for size in (1000, *SIZES):  # the first fills the caches
                with path.open("w") as file:  # an endless fall, so that every row is replayed
                    noise = np.random.default_rng(0).normal(size=1000).tolist()
                    file.write(header)
                    file.writelines(line.format(i, noise[i % 1000] - i) for i in range(size))
                costs.append(cost(command, path))
            rows.append(
                [f"`{command}`, {kind}", *(f"{seconds:.1f} s, {peak:.0f} MB" for seconds, peak in costs[1:])]
            )
    publish("size", table(["Rows", *(f"{size:,}" for size in SIZES)], rows), page)


if __name__ == "__main__":
    main()
