import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(params=["apdg", "newton"])
def method(request):
    return request.param


@pytest.fixture(params=["cvxopt", "daqp"])
def qp_solver(request):
    return request.param
