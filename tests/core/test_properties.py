from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info

import arviz_nksd as az_nksd
from arviz_nksd import IMQ, Gaussian, ksd_squared, ksd_test
from arviz_nksd.core.bootstrap.blocks import Blocks
from arviz_nksd.core.draws import sweep
from arviz_nksd.core.draws.first_pass import measure_moments
from arviz_nksd.core.draws.sample import Sample
from arviz_nksd.core.statistics import kernel as kernel_statistic
from arviz_nksd.core.statistics.covariance import covariance_gram, product_sums
from arviz_nksd.core.stein import tiles
from arviz_nksd.runtime import threads
from tests.helpers import assert_same_numbers, normal_trace

pytestmark = pytest.mark.ci_on_newer

seeds = st.integers(0, 2**32 - 1)
kernels = st.sampled_from([IMQ(), IMQ(1.0), IMQ(beta=3.0), Gaussian()])


@given(seeds, st.integers(2, 80), st.integers(1, 6), kernels)
def test_nystroem_is_at_most_the_v_statistic_and_reaches_it(seed, size, dim, kernel):
    rng = np.random.default_rng(seed)
    x = rng.normal(0.3, 1.2, size=(size, dim))[rng.integers(size, size=size)]
    exact = ksd_squared(x, -x, kernel=kernel, estimator="v")
    assert 0 <= ksd_squared(x, -x, kernel=kernel, landmarks=5) <= exact * (1 + 1e-9)
    every = ksd_squared(x, -x, kernel=kernel, landmarks=np.arange(size))
    np.testing.assert_allclose(every, exact, rtol=1e-7)


@given(seeds, st.integers(-8, 8), st.sampled_from([-1, 1]), st.floats(-1e5, 1e5), st.booleans())
def test_rescaling_and_shifting_change_nothing(seed, power, sign, shift, correlated):
    rng = np.random.default_rng(seed)
    mix = np.eye(3) + correlated * np.tri(3, k=-1)
    z = rng.normal(size=(2, 900, 3))
    x = z @ mix
    s = -z @ np.linalg.inv(mix).T
    scale = np.array([1, sign * 10.0**power, 1])
    moved = (x + np.array([0, shift, 0])) * scale, s / scale
    for method in ("auto", "diagonal", "full"):
        before, after = (ksd_test(*data, precondition=method) for data in ((x, s), moved))
        np.testing.assert_allclose(after.statistic, before.statistic, rtol=1e-6)
        assert after.p_value == before.p_value
    tables = [az_nksd.summary(az_nksd.from_arrays(*data)) for data in ((x, s), moved)]
    assert_same_numbers(*tables)


@pytest.mark.parametrize(("rows", "columns", "count"), [(1, 8, 1), (7, 40, 3), (500, 1000, 8)])
def test_tiles_pieces_and_threads_change_nothing(rows, columns, count, rng, monkeypatch):
    x = rng.normal(size=(3, 700, 4))

    def run():
        tests = [ksd_test(x, -x, null=null) for null in ("blocks", "markov")]
        numbers = [ksd_squared(x, -x, estimator="v"), *(t.statistic for t in tests)]
        return [*numbers, *(t.p_value for t in tests)], az_nksd.summary(normal_trace(x))

    before = run()
    monkeypatch.setattr(tiles, "tile_rows", lambda dim: rows)
    monkeypatch.setattr(tiles, "TILE_COLUMNS", columns)
    monkeypatch.setattr(threads, "thread_count", lambda: count)
    monkeypatch.setattr(sweep, "PIECE_WORK", 1)
    monkeypatch.setattr(sweep, "THREADED_WORK", 1)
    monkeypatch.setattr(sweep, "PIECE_ROWS", 13 * rows)
    after = run()
    np.testing.assert_allclose(after[0], before[0], rtol=1e-8)
    assert_same_numbers(after[1], before[1])


@pytest.mark.parametrize("dim", [6, 19])
def test_the_covariance_statistic_against_its_definition(rng, dim):
    x, s = rng.normal(size=(2, 2, 45, dim)) * rng.lognormal(size=dim)
    sample = Sample(x, s, np.zeros((2, 45), int))
    blocks = Blocks(45, np.array([4, 7]), np.ones(2))
    sums = sweep.segment_sums(sample, blocks.edges, product_sums(measure_moments(sample), blocks))
    x = x.reshape(90, dim)
    s = s.reshape(90, dim)
    gram = covariance_gram(sums, blocks.sizes)
    member = np.repeat(np.arange(11), blocks.sizes)
    for pair in [(0, 2), (3, 4), (9, 1)]:
        z = x - x[~np.isin(member, pair)].mean(axis=0)
        a, b = (blocks.sizes[i] * np.eye(dim) + z[member == i].T @ s[member == i] for i in pair)
        np.testing.assert_allclose(gram[pair], np.trace(a @ b))


def in_both_precisions(monkeypatch, trace):
    """Give the usual summary, whether its kernel was in single precision, and that in double."""
    suits = kernel_statistic.single_precision_suits
    answers = []

    def never(*arguments):
        answers.append(suits(*arguments))
        return False

    usual = az_nksd.summary(trace)
    monkeypatch.setattr(kernel_statistic, "single_precision_suits", never)
    in_double = az_nksd.summary(trace)
    return usual, answers[0], in_double


@pytest.mark.parametrize(
    ("case", "is_single"),
    [("plain", True), ("repeats", True), ("wrong", True), ("tiny", False), ("far start", False)],
)
def test_single_precision_gives_the_kernel_test_of_double(rng, monkeypatch, case, is_single):
    z = rng.normal(size=(2, 300, 400))
    if case == "repeats":
        z = np.repeat(z[:, ::2], 2, axis=1)
    if case == "wrong":
        z = 1.5 * z + 1
    if case == "far start":
        z[0, :2] *= 1e4
    scale = 1e-40 if case == "tiny" else 1.0
    trace = az_nksd.from_arrays(scale * (z + 1e6), -z / scale)
    usual, was_single, in_double = in_both_precisions(monkeypatch, trace)
    assert was_single == is_single
    assert usual["verdict"].equals(in_double["verdict"])
    np.testing.assert_allclose(usual["ksd"], in_double["ksd"], rtol=1e-3)
    np.testing.assert_allclose(usual["p_value"], in_double["p_value"], atol=0.005)


def test_single_precision_drops_near_copies_instead_of_magnifying_their_rounding(rng, monkeypatch):
    z = np.repeat(rng.normal(size=(2, 100, 400)), 3, axis=1)
    z += 1e-4 * rng.normal(size=z.shape)
    usual, was_single, in_double = in_both_precisions(monkeypatch, az_nksd.from_arrays(z, -z))
    assert was_single
    assert (usual["ksd"] / in_double["ksd"]).between(0.99, 1).all()


def test_calls_from_several_threads_agree_and_restore_blas(rng):
    traces = [normal_trace(rng.normal(size=(4, 500, 5))) for _ in range(8)]
    expected = [az_nksd.summary(trace) for trace in traces]
    limits = [pool["num_threads"] for pool in threadpool_info()]
    with ThreadPoolExecutor(4) as pool:
        for found, wanted in zip(pool.map(az_nksd.summary, traces), expected, strict=True):
            assert_same_numbers(found, wanted)
    assert [pool["num_threads"] for pool in threadpool_info()] == limits


def test_read_only_and_strided_inputs(rng):
    x = np.asfortranarray(rng.normal(size=(400, 6)).astype(np.float32))[::2, ::2]
    x.flags.writeable = False
    plain = np.array(x, dtype=float, order="C")
    assert ksd_squared(x, x) == ksd_squared(plain, plain)
