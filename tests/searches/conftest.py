import signal

import pytest


@pytest.fixture(autouse=True)
def plain_termination():
    """Ray leaves a handler for SIGTERM behind. A forked worker that inherits it can hang its pool's exit."""
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
