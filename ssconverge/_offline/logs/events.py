"""TensorBoard's event files."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from typing import Any

from ..._extras import needs
from .records import fill
from .source import Source
from .table import Table

FRAME = 16  # bytes of length and checksums around each record


def is_event_file(head: bytes) -> bool:
    """A record's length in eight bytes, its checksum in four, and then the field for the event's time."""
    return head[4:8] == bytes(4) and head[12:13] == b"\x09"


def read_events(source: Source) -> Table:
    table = Table([], source.name)
    return fill(table, enumerate(_scalars(source, table), 1), "event")


def _scalars(source: Source, table: Table) -> Iterator[dict[str, Any]]:
    with needs("logs"):
        from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.util.tensor_util import make_ndarray
    logging.getLogger("tensorboard").setLevel(logging.ERROR)
    done = 0
    for record in RawEventFileLoader(str(source.path)).Load():
        event = Event.FromString(record)
        done += len(record) + FRAME
        found = {}
        for value in event.summary.value:
            if value.HasField("simple_value"):
                found[value.tag] = value.simple_value
            elif value.HasField("tensor"):
                tensor = make_ndarray(value.tensor)
                if tensor.size == 1 and tensor.dtype.kind in "fiu":
                    found[value.tag] = float(tensor.item())
        if found:
            yield {"step": float(event.step), **found}
        source.tick(done)
    if done < source.path.stat().st_size:
        table.notes.append(f"The file is cut off or damaged after byte {done}; the rest was left out.")
