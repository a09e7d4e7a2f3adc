import gc
import os

# The tests run in parallel already. BLAS reads this when it is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_collection_finish():
    gc.freeze()  # Or every full collection would walk all that was imported.


@pytest.fixture(params=["apdg", "newton", "interior"])
def method(request):
    return request.param


@pytest.fixture(params=["apdg", "newton"])
def dual_method(request):
    """The methods that respond to prices."""
    return request.param


@pytest.fixture(params=["cvxopt", "daqp"])
def qp_solver(request):
    return request.param
