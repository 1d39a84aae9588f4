"""`until_accepted` takes the place of `pm.sample` in its own block and thread, and nowhere else."""

import functools
import inspect
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pymc as pm
import pytest

import arviz_nksd as az_nksd
from tests.cure.scripts import LIMITS, QUIET, draws, normal_model


def fit():
    """Sample as a library does."""
    with normal_model():
        return pm.sample(300, chains=None, step=None, initvals=None, **QUIET)


def test_each_call_gets_the_loop_and_a_run(scripted, rng):
    traces = draws(rng, divergences=3), draws(rng), draws(rng)
    calls, plain = scripted(*traces), pm.sample
    with warnings.catch_warnings(action="error"), az_nksd.until_accepted(**LIMITS) as runs:
        assert (fit(), fit()) == traces[1:]
    assert [len(run.rounds) for run in runs] == [2, 1]
    assert [call.get("target_accept") for call in calls] == [None, 0.99, None]
    assert pm.sample is plain


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_the_signature_is_kept_and_the_function_is_restored(error):
    plain = pm.sample

    def fail():
        with az_nksd.until_accepted():
            assert pm.sample is not plain
            assert inspect.signature(pm.sample) == inspect.signature(plain)
            assert (pm.sample.__name__, pm.sample.__doc__) == ("sample", plain.__doc__)
            raise error

    with warnings.catch_warnings(action="error"), pytest.raises(error):
        fail()
    assert pm.sample is plain


def test_a_block_in_which_nothing_sampled_says_so():
    with pytest.warns(UserWarning, match="Nothing called pm.sample") as caught:  # noqa: SIM117
        with az_nksd.until_accepted() as runs:
            pass
    assert (runs, caught[0].filename) == ([], __file__)


def test_the_best_run_comes_with_one_warning_that_gives_the_cause(scripted, rng):
    scripted(best := draws(rng, divergences=3), draws(rng, divergences=90))
    with pytest.warns(UserWarning, match="round 1.*'divergences'") as caught:  # noqa: SIM117
        with az_nksd.until_accepted(max_rounds=2, **LIMITS) as runs:
            assert fit() is best
    assert [(w.filename) for w in caught if "accepted" in str(w.message)] == [__file__]
    assert not runs[0]


def test_other_threads_and_later_calls_get_the_plain_function(scripted, rng):
    calls = scripted(*(draws(rng, divergences=3) for _ in range(2)))
    with pytest.warns(UserWarning, match="Nothing called"), az_nksd.until_accepted() as runs:  # noqa: PT031
        kept = pm.sample
        with ThreadPoolExecutor() as pool:
            pool.submit(fit).result()
    kept(300)
    assert (len(calls), runs) == (2, [])


def test_blocks_of_two_threads_may_end_in_either_order(scripted, rng):
    scripted(draws(rng))
    plain, has_entered, may_go_on = pm.sample, threading.Event(), threading.Event()

    def other():
        with az_nksd.until_accepted(**LIMITS) as runs:
            has_entered.set()
            may_go_on.wait(60)
            fit()
        return runs

    with ThreadPoolExecutor() as pool:
        with warnings.catch_warnings(action="ignore"), az_nksd.until_accepted():
            result = pool.submit(other)
            has_entered.wait(60)
        may_go_on.set()
        assert len(result.result()) == 1
    assert pm.sample is plain


def test_the_innermost_limits_apply_and_every_block_lists_the_run(scripted, rng):
    calls = scripted(draws(rng, divergences=3), draws(rng))
    with az_nksd.until_accepted(**LIMITS) as outer:
        with az_nksd.until_accepted(max_divergences=5, **LIMITS) as inner:
            fit()
        alone = az_nksd.sample_until_accepted(normal_model(), draws=300, **LIMITS, **QUIET)
    assert (len(calls), len(outer), inner) == (2, 2, outer[:1])
    assert outer[1].report is alone.report


def test_a_wrapper_that_another_library_adds_in_the_block_stays(scripted, rng):
    calls, logged = scripted(draws(rng), draws(rng, divergences=3)), []
    with az_nksd.until_accepted(**LIMITS) as runs:
        inner = pm.sample
        pm.sample = functools.wraps(inner)(lambda *a, **k: logged.append(1) or inner(*a, **k))
        fit()
    fit()
    assert (len(runs), len(calls), len(logged)) == (1, 2, 2)
