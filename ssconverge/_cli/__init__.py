"""The command line. It sits above the core and the adapters, and neither imports it."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from .. import __version__


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="ssconverge", description="Stop an optimizer on steady state.")
    parser.add_argument("--version", action="version", version=f"ssconverge {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="run four real jobs with and without ssconverge")
    parser.parse_args(argv)
    from .demo import demo

    demo()
    return 0
