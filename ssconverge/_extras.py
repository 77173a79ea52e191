"""Optional packages fail late, and name the extra that brings them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs(extra: str) -> Iterator[None]:
    """Wrap the imports that an extra provides."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f'this needs the "{extra}" extra: pip install "ssconverge[{extra}]" ({error})', name=error.name
        ) from error
