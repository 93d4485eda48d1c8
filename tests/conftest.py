import gc
import os
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

from cases import FORMS
from sizes import set_sizes

pyplot.switch_backend("Agg")


def pytest_configure():
    # The workers inherit this. With one on every core, OpenMP's threads would wait for each other.
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_finish():
    # Every full collection would otherwise walk through all the imported modules.
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("mostly_slow"):
            if item.function in seen:
                item.add_marker("slow")
            seen.add(item.function)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(params=FORMS)
def form(request):
    return request.param


@pytest.fixture
def all_neighbours(monkeypatch):
    counts = ["fit_neighbours", "default_neighbours", "joint_neighbours"]
    set_sizes(monkeypatch, kriging_neighbours=dict.fromkeys([0.5, 1.5, 2.5], 200))
    set_sizes(monkeypatch, **dict.fromkeys(counts, 200), search_span=np.inf, search_ranges=np.inf)
    monkeypatch.setattr("sklearn_frk._fitting.choices.first_model.neighbour_radius", lambda *_: 1e8)
    set_sizes(monkeypatch, vecchia_chunk=30, joint_chunk=12)


@pytest.fixture
def flat_slopes(monkeypatch):
    monkeypatch.setattr("sklearn_frk._data.design.slopes_of", lambda *_: None)


@pytest.fixture
def converged_slopes(monkeypatch):
    """The gradient is exact only once the slopes' prior is at its very best."""
    set_sizes(monkeypatch, slope_tolerance=1e-11)


@pytest.fixture
def data_folder():
    folder = os.environ.get("SKLEARN_FRK_DATA")
    if not folder:
        pytest.skip("SKLEARN_FRK_DATA does not name a folder of real data")
    return Path(folder)


@pytest.fixture(scope="module")
def cluster():
    import dask
    from distributed import LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # any free port
    # A worker that is down again when an earlier loss times out would be closed for good.
    patience = {"distributed.deploy.lost-worker-timeout": "1h"}
    quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "1s"}
    with dask.config.set(patience | quiet), LocalCluster(n_workers=2, **options) as cluster:
        yield cluster


@pytest.fixture(
    scope="module", params=["threads", pytest.param("distributed", marks=pytest.mark.slow)]
)
def scheduler(request):
    """No client exists under "threads", since one would change how Dask shuffles."""
    import dask
    from distributed import Client

    if request.param == "threads":
        with dask.config.set(scheduler="threads", num_workers=4):
            yield None
    else:
        with Client(request.getfixturevalue("cluster")) as client:
            yield client
