import gc
import os
import threading

# The tests run in parallel already. BLAS reads this when it is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import cvxopt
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


@pytest.fixture
def cvxopt_threads(monkeypatch):
    """The name of the thread of each call to cvxopt."""
    names, solve = [], cvxopt.solvers.qp

    def watched(*arguments, **options):
        names.append(threading.current_thread().name)
        return solve(*arguments, **options)

    monkeypatch.setattr(cvxopt.solvers, "qp", watched)
    return names


@pytest.fixture(params=["real", "virtual"])
def clock(request):
    return request.param
