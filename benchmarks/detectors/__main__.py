"""Check the detectors against the papers' tables, and time them: ``python -m benchmarks.detectors``."""

import argparse
from pathlib import Path

from ..common.tables import publish
from . import papers, speed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="which tables; all by default")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder with tep/")
    parser.add_argument("--quick", action="store_true", help="fewer repeats")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/")
    args = parser.parse_args()
    repeats = 5 if args.quick else 100
    parts = {
        "rhinehart": lambda: papers.rhinehart(repeats // 2),
        "wu-2016": lambda: papers.wu_2016(repeats),
        "run-length": lambda: papers.run_lengths(repeats),
        "wu-2019": lambda: papers.wu_2019(repeats),
        "tep": lambda: papers.tennessee_eastman(args.data / "tep"),
        "speed": speed.peers,
        "scaling": speed.scaling,
        "endurance": lambda: speed.endurance(3 * 10**5 if args.quick else 10**7),
    }
    if set(args.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    if not (args.data / "tep").is_dir():
        print(f"No {args.data / 'tep'}: its table is left out.")
        del parts["tep"]
    for name, make in parts.items():
        if name in args.parts or not args.parts:
            writes = args.write and name in ("wu-2016", "wu-2019", "tep", "speed") and not args.quick
            publish(name, make(), "detector-results.md" if writes else None)


if __name__ == "__main__":
    main()
