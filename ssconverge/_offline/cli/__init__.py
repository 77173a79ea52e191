"""The command line. It sits above the core and the adapters, and neither imports it."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from ... import __version__
from ..._showing.text import printable
from ..logs import LogError
from . import demo, detect, replay
from .common import DETECTORS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ssconverge: error: {printable(message)}\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ssconverge", description="Stop an optimizer on steady state.")
    parser.add_argument("--version", action="version", version=f"ssconverge {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo", help="compare ssconverge with full runs and usual stoppers").set_defaults(
        run=demo.run
    )

    old_run = commands.add_parser("replay", help="say where a logged run would have been stopped")
    old_run.set_defaults(run=replay.run)
    old_run.add_argument(
        "--column", metavar="NAME", help="the column or study to watch; by default the obvious one"
    )
    old_run.add_argument("--mode", choices=("min", "max"), help="whether lower or higher is better")
    old_run.add_argument(
        "--budget", type=int, metavar="N", help="the most steps; by default the log's length"
    )
    old_run.add_argument(
        "--ideal", type=float, metavar="X", help="the best value possible, such as 0 for a loss"
    )
    old_run.add_argument(
        "--min-gain", type=float, metavar="X", help="a remaining gain that is nothing to you"
    )
    old_run.add_argument("--caution", type=float, metavar="X", help="more is later and safer (default 1)")

    process = commands.add_parser("detect", help="list the steady and transient stretches of process signals")
    process.set_defaults(run=detect.run)
    process.add_argument(
        "--column", metavar="NAME", nargs="+", action="extend", help="the signals; by default all"
    )
    process.add_argument("--dates", choices=("dmy", "mdy"), help="the order in dates such as 01/02/2026")
    process.add_argument("--baseline", metavar="FILE", help="the same signals in known steady operation")
    process.add_argument(
        "--tolerance",
        metavar="[NAME=]X",
        action="append",
        help="a change that does not matter; may be repeated",
    )

    for command, default in ((old_run, "Plateau"), (process, None)):
        command.add_argument("file", metavar="FILE", help="the log, or - for standard input")
        command.add_argument(
            "--detector",
            metavar="NAME",
            default=default,
            help=f"{', '.join(DETECTORS)} (default: {default or 'none; the whole record is judged at once'})",
        )
        command.add_argument(
            "--decimal", choices=("point", "comma"), help="the decimal mark, where the file leaves it open"
        )
        command.add_argument("--plot", metavar="OUT", help="save a picture, such as out.png")
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    except (LogError, OSError, ValueError, ImportError, MemoryError) as error:
        cause = (
            f"{error.filename}: {error.strerror}"
            if isinstance(error, OSError) and error.filename
            else str(error)
        )
        print(f"ssconverge: error: {printable(cause or 'out of memory')}", file=sys.stderr)
        return 1
    return 0
