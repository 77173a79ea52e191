import os

import pytest

pytest.register_assert_rewrite("tests.released")

# The suite runs two workers, and small problems gain nothing from threads.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")
