import matplotlib
import pytest
import scipy.linalg  # noqa: F401  Loads SciPy's BLAS, so that the limit reaches it.
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
threadpool_limits(1)  # The tests run in parallel already.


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
