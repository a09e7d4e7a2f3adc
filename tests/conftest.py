import gc

import matplotlib
import pytest
import scipy.linalg  # noqa: F401  Loads SciPy's BLAS, so that the limit reaches it.
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
threadpool_limits(1)  # The tests run in parallel already.


def pytest_collection_finish():
    gc.freeze()  # Or every full collection would walk all that was imported.


@pytest.fixture(params=["apdg", "newton", "interior"])
def method(request):
    return request.param


@pytest.fixture(params=["apdg", "newton"])
def dual_method(request):
    """The methods that respond to prices."""
    return request.param


@pytest.fixture
def no_pivots(monkeypatch):
    """Every change of an active set goes to the QP solver, which small plants rarely need."""
    monkeypatch.setattr("asyncmpc.local.qp.projection._MOST_PIVOTS", 0)


@pytest.fixture(params=["cvxopt", "daqp", "pivots first"])
def qp_solver(request):
    """Each back end on its own, and the default as users run it."""
    if request.param == "pivots first":
        return "cvxopt"
    request.getfixturevalue("no_pivots")
    return request.param
