"""Points ``ssconverge.integrations`` at ``integrations/`` in a checkout; a wheel has the package itself."""

from pathlib import Path

__path__ = [str(Path(__file__).resolve().parent.parent / "integrations")]
