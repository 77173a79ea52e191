"""Finds the log in a run's folder."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

from .table import LogError

# Code, prose, settings, pictures and weights. A log may have any other ending.
_NO_LOG = re.compile(r"\.(pyc?|sh|md|html|ya?ml|toml|png|jpe?g|svg|pdf|pth?|ckpt|bin|safetensors|pkl|np[yz])")
MAX_FILES = 300  # that are opened
MAX_LISTED = 20


def only_log_in(folder: Path, is_log: Callable[[Path], bool]) -> Path:
    """At any depth, but for hidden files and folders."""
    files = []
    for path in folder.rglob("*"):
        is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if not is_hidden and not _NO_LOG.fullmatch(path.suffix.lower()) and path.is_file():
            files.append(path)
        if len(files) > MAX_FILES:
            raise LogError(f"{folder} holds over {MAX_FILES} files that may be logs; name one file or run")
    logs = list(filter(is_log, sorted(files)))
    if not logs:
        raise LogError(f"found no log in the folder {folder}; name a file to learn why it is not read")
    if len(logs) > 1:
        names = ", ".join(map(str, logs[:MAX_LISTED])) + (", ..." if len(logs) > MAX_LISTED else "")
        raise LogError(f"the folder holds {len(logs)} logs; name one of them: {names}")
    return logs[0]
