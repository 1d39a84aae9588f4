"""BLAS is left as it was found, and in the user's control."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from arviz_nksd.runtime.threads import _blas, serial_blas, threaded_map


def blas_threads():
    known = {library.filepath for library in _blas().lib_controllers}
    return {pool["num_threads"] for pool in threadpool_info() if pool["filepath"] in known}


@pytest.fixture
def two_threads():
    """Set the limit from a thread that then ends, so that no thread is in control of it."""
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(threadpool_limits, 2, "blas").result()
    if blas_threads() != {2}:
        pytest.skip("This BLAS has no limit for the whole process.")
    yield
    with limit:
        pass


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("first_out", [0, 1])
def test_overlapping_calls_restore_the_limit(first_out):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        threads = [one, other]
        for thread in threads:
            thread.submit(serial_blas.__enter__).result()
            assert blas_threads() == {1}
        for thread in (threads[first_out], threads[1 - first_out]):
            thread.submit(serial_blas.__exit__).result()
        assert blas_threads() == {2}


@pytest.mark.usefixtures("two_threads")
def test_another_thread_can_set_limits_after_a_call():
    def limited():
        with threadpool_limits(1, "blas"):
            return blas_threads()

    with serial_blas, serial_blas:
        assert blas_threads() == {1}
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}
    assert blas_threads() == {2}


def test_results_come_in_order_until_an_error_and_no_thread_is_left():
    before = set(threading.enumerate())
    results = []
    with pytest.raises(ZeroDivisionError), threaded_map(lambda n: 60 // n, range(-6, 99)) as found:
        results.extend(found)
    assert results == [-10, -12, -15, -20, -30, -60]
    assert set(threading.enumerate()) <= before
