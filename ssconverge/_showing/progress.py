"""The line that ``verbose=True`` prints."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from typing import Any

from .text import printable

PAUSE = 10.0  # seconds between lines


class Progress:
    """Prints a line to standard error at the first step, every ten seconds, and at the stop.

    It never moves the cursor, so it cannot spoil another progress bar.
    """

    def __init__(self) -> None:
        self._due = -math.inf
        self._last = ""

    def show(self, report: Callable[[], Any], stopped: bool) -> None:
        now = time.monotonic()
        if not stopped and now < self._due:
            return
        self._due = now + PAUSE
        line = printable(f"ssconverge: {report()._one_line()}")
        if line == self._last:
            return
        self._last = line
        if "tqdm" in sys.modules:  # this lifts any open bars above which to write
            sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
        else:
            print(line, file=sys.stderr, flush=True)
