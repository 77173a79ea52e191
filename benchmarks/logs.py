"""The command line's time and memory, beside pandas': ``python -m benchmarks.logs`` (not on Windows)."""

import argparse
import os
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from .common.tables import publish, table
from .plants import NOISES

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


def write_plant(path, n_rows=5000, n_tags=150):
    """A historian's export. Each tag has a noise of its own kind, and a third of them follow two moves."""
    rng = np.random.default_rng(0)
    moves = np.interp(np.arange(n_rows) / n_rows, [0.3, 0.33, 0.7, 0.7001], [0, 1, 1, 0.4])
    kinds = [draw for draw, _ in NOISES.values()]
    tags = np.array([50 + kinds[tag // 3 % len(kinds)](rng, n_rows) for tag in range(n_tags)])
    tags[::3] += 30 * moves
    times = np.datetime64("2026-01-05T00:00:00") + 60 * np.arange(n_rows)
    with open(path, "w") as file:
        print("Timestamp", *(f"TI{tag}.PV" for tag in range(n_tags)), sep=",", file=file)
        for moment, row in zip(times, tags.T):
            print(moment, *(f"{value:.3f}" for value in row), sep=",", file=file)


def ratios(command, path, reader):
    """Each runs twice, since the first run compiles code that is then kept."""
    for _ in range(2):
        ours = cost("-m", "ssconverge", command, path, "--json")
        theirs = cost("-c", "import pandas; pandas." + PANDAS[reader].format(path))
    return [f"{a / b:.1f}" for a, b in zip(ours, theirs)]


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
            rows.append([f"`{command}`, {kind}", run, *ratios(command, path, kind.split()[0])])
        write_plant(path)
        rows.append(["`detect`, 150 tags and 5,000 rows", "moves twice", *ratios("detect", path, "CSV")])
    publish("size", table(["Command", "The run", "Time over pandas", "Memory over pandas"], rows), page)


if __name__ == "__main__":
    main()
