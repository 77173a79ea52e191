"""How progress is written down, and how that of earlier releases is read."""
