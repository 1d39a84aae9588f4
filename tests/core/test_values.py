import json

import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.spatial.distance import pdist

from arviz_nksd import IMQ, Gaussian, ksd_squared, ksd_test
from arviz_nksd.core.bootstrap.draw_signs import DrawSigns, markov_signs
from arviz_nksd.core.stein import exact, ksd
from tests.core import oracle
from tests.helpers import DATA

CASES = json.loads((DATA / "ksd_values.json").read_text())
KERNELS = [IMQ(1.3), IMQ(2.0, beta=1.5), IMQ(9.0, beta=64), Gaussian(0.3)]


def use_signs(monkeypatch, minus):
    bits = np.packbits(np.column_stack([np.zeros_like(minus), minus]), axis=1)
    monkeypatch.setattr(ksd, "markov_signs", lambda *_: DrawSigns(bits, 2))


@pytest.mark.parametrize(("case", "result"), [(c, r) for c in CASES for r in c["results"]])
def test_the_authors_values(case, result, monkeypatch):
    kernel = IMQ(result["c"], result["beta"]) if "c" in result else Gaussian(result["gamma"])
    x = np.array(case["draws"])
    s = np.array(case["scores"])
    common = {"kernel": kernel, "precondition": "none"}
    use_signs(monkeypatch, np.arange(len(x)) % 3 == 0)
    test = ksd_test(x, s, landmarks=case["landmarks"], null="independent", **common)
    found = {
        "nystroem": ksd_squared(x, s, landmarks=case["landmarks"], **common),
        "v_statistic": ksd_squared(x, s, estimator="v", **common),
        "u_statistic": ksd_squared(x, s, estimator="u", **common),
        "nystroem_bootstrap": test.null_statistics[0],
    }
    np.testing.assert_allclose(list(found.values()), [result[name] for name in found], rtol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS)
def test_stein_kernel_against_numerical_derivatives(kernel, rng):
    x, y = rng.normal(size=(2, 3))
    s, t = rng.normal(size=(2, 3))
    step = 1e-4
    expected = oracle.base_kernel(kernel, x, y) * s @ t
    for j, e in enumerate(step * np.eye(3)):
        k = {
            (a, b): oracle.base_kernel(kernel, x + a * e, y + b * e)
            for a in (-1, 0, 1)
            for b in (-1, 0, 1)
        }
        expected += (s[j] * (k[0, 1] - k[0, -1]) + t[j] * (k[1, 0] - k[-1, 0])) / (2 * step)
        expected += (k[1, 1] - k[1, -1] - k[-1, 1] + k[-1, -1]) / (4 * step**2)
    pair = ksd_squared([x, y], [s, t], kernel=kernel, estimator="u", precondition="none")
    np.testing.assert_allclose(pair, expected, rtol=1e-5)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("estimator", ["nystroem", "v", "u"])
def test_statistic_and_replicate_against_the_dense_formula(kernel, estimator, rng, monkeypatch):
    monkeypatch.setattr(exact, "CHUNK", 128)
    n = 600
    x = rng.normal(size=(600, 5))
    s = rng.normal(size=(600, 5))
    landmarks = rng.integers(n, size=40) if estimator == "nystroem" else None
    if landmarks is None:
        matrix = oracle.stein_matrix(kernel, x, s)
    else:
        matrix = oracle.nystroem_matrix(kernel, x, s, landmarks)
    matrix = matrix / n**2 if estimator != "u" else matrix * (1 - np.eye(n)) / (n * (n - 1))
    options = {"kernel": kernel, "estimator": estimator, "landmarks": landmarks}
    w = rng.choice([-1, 1], n)
    use_signs(monkeypatch, w < 0)
    signed = ksd_test(x, s, precondition="none", null="markov", **options)
    blocked = ksd_test(x.reshape(3, -1, 5), s.reshape(3, -1, 5), precondition="none", **options)
    np.testing.assert_allclose([signed.statistic, blocked.statistic], matrix.sum(), rtol=1e-8)
    np.testing.assert_allclose(signed.null_statistics, w @ matrix @ w, rtol=1e-8)


@pytest.mark.parametrize("size", [50, 51])
def test_median_heuristic(size, rng):
    x = np.repeat(rng.normal(size=(size, 3)), 4, axis=0)
    distances = pdist(x)
    median = np.median(distances[distances > 0])
    for default, explicit in ((IMQ(), IMQ(median)), (Gaussian(), Gaussian(0.5 / median**2))):
        values = [ksd_squared(x, -x, kernel=k, precondition="none") for k in (default, explicit)]
        np.testing.assert_allclose(*values, rtol=1e-8)


@pytest.mark.parametrize(
    ("method", "size", "full"),
    [("diagonal", 400, False), ("full", 40, True), ("auto", 400, True), ("auto", 40, False)],
)
def test_preconditioners(method, size, full, rng):
    x = 5 + rng.normal(size=(size, 4)) @ rng.normal(size=(4, 4))
    s = rng.normal(size=x.shape)
    root = sqrtm(np.cov(x.T, ddof=0)) if full else np.diag(x.std(axis=0))
    expected = oracle.stein_matrix(IMQ(1.0), x @ np.linalg.inv(root), s @ root).mean()
    chains = x.reshape(2, -1, 4), s.reshape(2, -1, 4)
    found = ksd_squared(*chains, kernel=IMQ(1.0), estimator="v", precondition=method)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("probability", [0.02, 0.5])
def test_markov_signs_flip_at_their_rate(probability, rng):
    signs = markov_signs(200, 30_000, probability, rng)[0:30_000]
    assert (signs[0] == 1).all()
    np.testing.assert_allclose((np.diff(signs[1:]) != 0).mean(), probability, rtol=0.02)


def test_p_value_counts_the_replicates(rng):
    x = rng.normal(size=(4, 300, 3))
    result = ksd_test(x, -x, n_bootstrap=199)
    assert result.p_value == (1 + (result.null_statistics >= result.statistic).sum()) / 200
    np.testing.assert_allclose(result.statistic, ksd_squared(x, -x), rtol=1e-9)
