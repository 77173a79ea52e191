"""Prints results as Markdown tables, and puts them between their markers in a page of the docs."""

import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name, text, page=None):
    """Print ``text``. With ``page``, also write it between ``<!-- name -->`` and ``<!-- end -->`` there."""
    print(f"\n## {name}\n\n{text}", flush=True)
    if page:
        path = DOCS / page
        pattern = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
        new, count = pattern.subn(lambda found: f"{found[1]}{text}\n{found[2]}", path.read_text("utf-8"))
        if count != 1:
            raise ValueError(f"{path} must hold the marker <!-- {name} --> once")
        path.write_text(new, "utf-8")
