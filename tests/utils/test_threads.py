"""A fit leaves the process's thread pools as it found them, and takes the jobs that it is given."""

import threading
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import joblib
import pytest
from sklearn.model_selection import GridSearchCV
from threadpoolctl import ThreadpoolController, threadpool_limits

from sklearn_frk import FRKRegressor
from sklearn_frk._utils.workers import Workers, single_blas_thread

from cases import make_case

X, Y, _ = make_case()


def blas_threads():
    return {lib["num_threads"] for lib in ThreadpoolController().select(user_api="blas").info()}


@pytest.fixture
def three_blas_threads():
    """Set so that no thread is left in control of the limit, as in a new process."""
    before = threadpool_limits(3, "blas")
    with threadpool_limits(None):
        pass
    if blas_threads() != {3}:
        pytest.skip("this BLAS has no limit to set")
    yield
    with before:
        pass


@pytest.fixture
def threads():
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        yield [lambda *call, pool=pool: pool.submit(*call).result() for pool in (first, second)]


@pytest.mark.usefixtures("three_blas_threads")
@pytest.mark.parametrize("leaving", [(0, 1), (1, 0)])
def test_two_overlapping_fits_restore_blas(threads, leaving):
    holds = [single_blas_thread(), single_blas_thread()]
    for run, hold in zip(threads, holds, strict=True):
        run(hold.__enter__)
        assert run(blas_threads) == {1}
    for index in leaving:
        threads[index](holds[index].__exit__, None, None, None)
    assert blas_threads() == {3}


@pytest.mark.usefixtures("three_blas_threads")
def test_the_packages_threads_have_one_blas_thread_each():
    with single_blas_thread():
        assert list(Workers(2).map(lambda _: blas_threads(), range(4), "")) == [{1}] * 4
    assert blas_threads() == {3}


@pytest.mark.usefixtures("three_blas_threads")
def test_a_lazy_prediction_on_many_threads_restores_blas():
    model = FRKRegressor(n_knots=30, fine_scale="white").fit(X, Y)
    model.predict(da.from_array(X, chunks=(10, -1))).compute(scheduler="threads", num_workers=8)
    assert blas_threads() == {3}


@pytest.mark.usefixtures("three_blas_threads")
def test_another_thread_can_limit_blas_after_a_fit(threads):
    def limited():
        with threadpool_limits(2):
            return blas_threads()

    FRKRegressor(n_knots=30).fit(X, Y)
    assert threads[0](limited) == {2}
    assert blas_threads() == {3}


@pytest.mark.usefixtures("three_blas_threads")
def test_the_users_own_limit_outlasts_a_fit():
    with threadpool_limits(2):
        FRKRegressor(n_knots=30).fit(X, Y)
        assert blas_threads() == {2}
    assert blas_threads() == {3}


def uses_other_threads(model, *_):
    used = model._workers.map(lambda _: threading.get_ident(), range(4), "")
    return set(used) != {threading.get_ident()}


def test_n_jobs_follows_joblibs_configuration_unless_it_is_set():
    assert not uses_other_threads(FRKRegressor())
    with joblib.parallel_config(n_jobs=2):
        assert uses_other_threads(FRKRegressor())
        assert not uses_other_threads(FRKRegressor(n_jobs=1))


@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.mostly_slow
def test_either_a_search_or_its_fits_run_in_parallel(backend, n_jobs):
    search = GridSearchCV(
        FRKRegressor(), {"n_knots": [20]}, scoring=uses_other_threads, n_jobs=n_jobs, cv=2
    )
    with joblib.parallel_config(backend, n_jobs=2):
        assert search.fit(X, Y).best_score_ == (n_jobs == 1)
