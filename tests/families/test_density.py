import arviz as az
import numpy as np
import pytest
from scipy import stats

import arviz_nksd as az_nksd
from arviz_nksd import Density, NKSDError
from arviz_nksd.adapters.load import Request
from tests.helpers import STRICT, assert_same_numbers, normal_trace, tree, verdicts

MARK = 0.123456


def normal(x):
    return -(x**2).sum(-1) / 2


def score(x):
    return -x


def marked(rng):
    x = rng.normal(size=(3, 1200, 2))
    x[2, 1107, 0] = MARK
    return x


def except_at_the_mark(function, fault):
    return lambda x: fault(x) if (x == MARK).any() else function(x)


@pytest.mark.parametrize("shape", [(2, 300, 3), (600, 3), (600,), (2, 300, 2, 2)])
def test_a_bare_array_is_read_as_from_arrays_reads_it(rng, shape):
    x = rng.normal(size=shape)
    model = Density(lambda x: -np.sum(x**2) / 2, score)
    expected = az_nksd.add_scores(normal_trace(x))
    assert az_nksd.add_scores(x, model, search=0)["posterior_nksd_scores"]["x"].equals(
        expected["posterior_nksd_scores"]["x"]
    )


def test_a_thinned_array_is_still_an_array(rng):
    model = Density(normal, score)
    thinned = az_nksd.thin(rng.normal(size=(2, 300, 2)), model, size=20)
    assert az_nksd.thin(thinned, model, size=5)["posterior"]["x"].shape == (1, 5, 2)


def test_a_function_that_changes_its_argument_changes_nothing(rng):
    def spoiling(x):
        x **= 2
        return -x.sum() / 2

    x = rng.normal(size=(2, 300, 2))
    before = x.copy()
    table = az_nksd.summary(x, Density(spoiling, score))
    assert_same_numbers(table, az_nksd.summary(before, Density(normal, score)))
    np.testing.assert_array_equal(x, before)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("function", "fault", "message"),
    [
        ("density", lambda x: 1 / 0, "log_density raised ZeroDivisionError"),
        ("density", lambda x: np.where(x[..., 0] == MARK, np.nan, normal(x)), "log_density .* NaN"),
        ("density", lambda x: np.where(x[..., 0] == MARK, np.inf, normal(x)), "log_density .* inf"),
        ("density", lambda x: x, r"log_density returned shape \(.*2"),
        ("density", lambda x: None, "log_density must return real numbers; got NoneType"),
        ("gradient", lambda x: {}["a"], "gradient raised KeyError"),
        ("gradient", lambda x: np.where(x == MARK, np.nan, -x), "the gradient is NaN for 'x'"),
        ("gradient", lambda x: x[..., :1], "gradient returned shape"),
        ("gradient", lambda x: {"x": x}, "gradient returned a dict"),
    ],
)
def test_a_fault_is_reported_with_its_draw(rng, vectorized, function, fault, message):
    functions = {"density": normal, "gradient": score}
    functions[function] = except_at_the_mark(functions[function], fault)
    with pytest.raises(NKSDError, match=f"^At chain 2, draw 1107, {message}"):
        az_nksd.summary(marked(rng), Density(*functions.values(), vectorized=vectorized))


@pytest.mark.parametrize("chunks", [None, {"chain": 1, "draw": 250}])
def test_the_draw_is_named_by_its_label(rng, chunks):
    failing = except_at_the_mark(normal, lambda x: 1 / 0)
    model = Density(lambda d: failing(d["x"]), lambda d: {"x": -d["x"]}, vectorized=True)
    idata = tree(x=marked(rng))
    with pytest.raises(NKSDError, match="^At chain 2, draw 1107, "):
        az_nksd.summary(
            idata.chunk(chunks) if chunks else idata,
            model,
            coords={"chain": [1, 2], "draw": slice(500, None)},
        )


def test_an_exception_away_from_the_draws_is_a_bound(rng):
    def half_normal(x):
        if x[0] < 0:
            raise ValueError
        return normal(x)

    x = abs(rng.normal(size=(2, 500, 1)))
    assert Request().load(x, Density(half_normal, score)).defects == {"x": "hard bound"}
    assert "fail" not in verdicts(x, Density(half_normal, score))
    x[1, 3] = -1
    bounded = Density(lambda x: normal(x) if x[0] > 0 else -np.inf, score)
    assert "outside the support" in az_nksd.summary(x, bounded).loc["chain[1]", "reason"]


def test_a_wrong_gradient_is_not_blamed_on_the_draws(rng):
    x, model = rng.normal(size=(2, 500, 2)), Density(normal, lambda x: -2 * x)
    assert Request().load(x, model).defects == {"x": "wrong gradient"}
    assert "fail" not in verdicts(x, model)


def test_a_derived_variable_is_named_and_a_flat_one_is_kept(rng):
    def log_density(x, flat, square):
        return normal(x) if 0 < flat < 1 else -np.inf

    x = rng.normal(size=(2, 400, 2))
    draws = {"x": x, "flat": rng.random((2, 400)), "square": x**2}
    model = Density(lambda d: log_density(**d), lambda d: {"x": -d["x"], "flat": 0.0})
    scored = Request().load(draws, model)
    assert [variable.name for variable in scored.variables] == ["x", "flat"]
    report = az_nksd.check(draws, model, alpha=STRICT, search=0)
    assert report.passed
    assert "not used by the log density" in str(report)


def test_integers_are_discrete(rng):
    means, k = np.array([-1.0, 0.0, 2.0]), rng.integers(3, size=(2, 500))
    draws = {"k": k, "x": rng.normal(means[k])}
    model = Density(
        lambda d: -((d["x"] - means[d["k"]]) ** 2) / 2, lambda d: {"x": means[d["k"]] - d["x"]}
    )
    bound = Request().load(draws, model).model
    assert (bound.fixed, bound.integer_range("k")) == ({"k": "discrete"}, (0, 2))
    assert set(verdicts(draws, model)) == {"pass"}


@pytest.mark.parametrize(("mean", "verdict"), [(4, "pass"), (5, "fail")])
def test_a_model_of_counts_alone(rng, mean, verdict):
    model = Density(lambda k: stats.poisson.logpmf(k, 4).sum(-1), vectorized=True)
    assert verdicts(rng.poisson(mean, (4, 500, 2)), model)[-1] == verdict


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: Density(x), "log_density must be a function"),
        (lambda x: Density(normal, -x), "use from_arrays"),
        (lambda x: Density(normal, "torch"), "got 'torch'"),
        (lambda x: az_nksd.summary(x, normal), "wrapped in Density"),
        (lambda x: az_nksd.summary(x), "model is needed"),
        (lambda x: az_nksd.summary({}, Density(normal)), "must not be empty"),
        (lambda x: az_nksd.summary({"a": x, "b": x[:1]}, Density(normal)), "same .chain, draw."),
        (lambda x: az_nksd.summary({"a": x}, Density(lambda d: d["b"])), "draw 0, .*KeyError: 'b'"),
        (lambda x: az_nksd.summary({"a": x, "b": x}, Density(lambda d: 0)), "depends on none"),
        (
            lambda x: az_nksd.summary({"a": x}, Density(lambda d: normal(d["a"]), lambda d: {})),
            "no entry for 'a'",
        ),
    ],
)
def test_bad_input(rng, call, message):
    with pytest.raises(NKSDError, match=message):
        call(rng.normal(size=(2, 50, 2)))


def test_jax_errors(rng):
    jnp = pytest.importorskip("jax.numpy")
    x = marked(rng)
    for function, message in [
        (lambda x: jnp.where(x[0] == MARK, jnp.nan, normal(x)), "chain 2, draw 1107, .* NaN"),
        (lambda x: -(x**2), r"chain 0, draw 0, log_density returned shape \(2,\)"),
        (lambda x: normal(x) if x[0] > 0 else 0.0, "must work under jax.jit"),
    ]:
        with pytest.raises(NKSDError, match=message):
            az_nksd.summary(x, Density(function, "jax"))


def test_jax_keeps_to_the_user_s_precision(rng):
    jax = pytest.importorskip("jax")
    x = rng.normal(size=(2, 300, 2))
    draws, model = 1e5 + x / 1e3, Density(lambda x: normal((x - 1e5) * 1e3), "jax", vectorized=True)
    with pytest.raises(NKSDError, match="'x' vary too little .* single precision"):
        az_nksd.summary(draws, model)
    with jax.enable_x64(True):
        scored = Request().load(
            tree(x=draws).chunk({"chain": 1}), Density(lambda d: model.log_density(d["x"]), "jax")
        )
    np.testing.assert_allclose(scored.whole.scores, -1e3 * x, atol=1e-3)
    assert not jax.config.jax_enable_x64


def blackjax_sampler(name, start):
    """Give the first state, and a function from a key, a state and a step size to the next."""
    blackjax = pytest.importorskip("blackjax")
    import jax

    if name == "sgld":
        sgld = blackjax.sgld(lambda x, key: score(x) + jax.random.normal(key, x.shape))
        return start, lambda key, x, size: sgld.step(key, x, jax.random.fold_in(key, 1), size)
    if name == "nuts":
        state = blackjax.nuts.init(start, normal)
        return state, lambda key, x, size: blackjax.nuts(normal, size, start).step(key, x)[0]
    state = blackjax.mclmc.init(start, normal, jax.random.key(1))
    return state, lambda key, x, size: blackjax.mclmc(normal, 3.0, size).step(key, x)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [("nuts", {0.7: "pass"}), ("mclmc", {0.8: "pass", 9.0: "fail"}), ("sgld", {0.4: "fail"})],
)
def test_blackjax(name, expected):
    jax = pytest.importorskip("jax")
    first, sampler = blackjax_sampler(name, jax.numpy.ones(5))

    @jax.jit
    def run(size):
        def step(state, key):
            state = sampler(key, state, size)
            return state, getattr(state, "position", state)

        return jax.lax.scan(step, first, jax.random.split(jax.random.key(0), 2200))[1][200:]

    model = Density(normal, "jax")
    assert {size: verdicts(run(size), model)[-1] for size in expected} == expected


def test_emcee(rng):
    emcee = pytest.importorskip("emcee")
    sampler = emcee.EnsembleSampler(8, 2, normal, vectorize=True)
    start = emcee.State(rng.normal(size=(8, 2)), random_state=np.random.RandomState(0).get_state())
    sampler.run_mcmc(start, 4000)
    walkers = sampler.get_chain(thin=4).swapaxes(0, 1)
    model = Density(normal, score, vectorized=True)
    assert verdicts(walkers, model)[-1] == "pass"
    assert verdicts(1.3 * walkers, model)[-1] == "fail"

    idata = az.from_emcee(sampler, var_names=["a", "b"])
    other = Density(lambda d: -(d["a"] ** 2) - d["b"] ** 2, vectorized=True)
    with pytest.raises(NKSDError, match="not the one"):
        az_nksd.summary(idata, other)


def test_a_function_with_emcee_s_blobs_is_named_as_the_cause(rng):
    with_blobs = az_nksd.Density(lambda x: (-x @ x / 2, x[0], x))
    with pytest.raises(az_nksd.NKSDError, match="tuple of 3 values.*emcee's blobs"):
        az_nksd.summary(rng.normal(size=(2, 50, 2)), with_blobs)
