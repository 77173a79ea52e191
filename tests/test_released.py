import pytest

from . import released


@pytest.mark.parametrize("module", released.CORE)
def test_public_signatures(module):
    released.check_signatures(module)


@pytest.mark.parametrize("name", released.CORE_STATES)
def test_saved_state_loads_and_goes_on(name):
    released.check_state(name, *released.CORE_STATES[name])
