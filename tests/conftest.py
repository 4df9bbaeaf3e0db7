import control
import matplotlib
import matplotlib.pyplot as plt
import pytest
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    # The suite runs one process to a core, and its matrices are small.
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    # slycot, which judges results, has no wheel for the oldest NumPy that the package supports.
    try:
        return (yield)
    except (control.ControlSlycot, control.ControlMIMONotImplemented):
        pytest.importorskip("slycot")
        raise
