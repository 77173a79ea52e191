"""What the cells of a Jupyter notebook have printed."""

from __future__ import annotations

import json
import re
from typing import Any

from .source import Source
from .table import LogError


def is_notebook(head: bytes) -> bool:
    return re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"(cells|nbformat|metadata)"', head) is not None and (
        b'"cell_type"' in head or b'"nbformat' in head or b'"kernelspec"' in head
    )


def printed_by_cells(source: Source) -> dict[int, str]:
    """The output of each cell that has any, by the cell's place from 1."""
    try:
        cells = json.load(source.text())["cells"]
        printed = ["".join(map(_text, cell.get("outputs", []))) for cell in cells]
    except (ValueError, RecursionError, KeyError, TypeError, AttributeError) as error:
        raise LogError(f"the notebook is damaged: {error}") from error
    return {place: text for place, text in enumerate(printed, 1) if text.strip()}


def _text(output: dict[str, Any]) -> str:
    page = "".join(output.get("data", {}).get("text/html", ""))
    if "<progress" not in page:
        return "".join(output.get("text", ""))
    # Transformers shows a table under its progress bar.
    rows = [re.findall(r"<t[dh][^>]*>([^<]*)", row) for row in page.split("</tr>")]
    return "".join("\t".join(row) + "\n" for row in rows if row)
