"""Every cause that a result can hold is produced here, through the public functions."""

import json
from unittest import mock

import numpy as np
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.adapters.traces.trace import CUT_SHORT, UNCONSTRAINED
from arviz_nksd.api.check import ASSESSMENTS
from arviz_nksd.causes.cause import CAUSES, Cause, Finding, Meaning, Rank, named, reason_for, word
from arviz_nksd.core.draws.sample import Status
from arviz_nksd.core.mcmc import short_chains
from arviz_nksd.cure.missed_tails import missed_tails, unconfirmed
from benchmarks.models.odd_chains import one_slow, shared_seed
from benchmarks.models.targets import autoregressive, density_of_x, ideal_nested_sampling
from tests.cure import scripts
from tests.diagnosis import fits
from tests.helpers import STRICT, normal_trace, tree
from tests.plots import cases

pytestmark = pytest.mark.ci_on_newer

SHAPE = (4, 1000)


def normal(rng, shape=(*SHAPE, 2)):
    return rng.normal(size=shape)


def changed(rng, where, value):
    x = normal(rng)
    x[where] = value
    return x


def with_stats(trace, **stats):
    trace["sample_stats"] = tree(**stats)["posterior"].to_dataset()
    return trace


def with_status(rng, status):
    trace = normal_trace(normal(rng))
    trace["posterior_nksd_scores/nksd_status"][0, 0] = status
    return trace


def two_modes(rng, modes, masses=(0.5, 0.5)):
    return tree(mu=rng.normal(np.where(modes, 5, -5), size=SHAPE)), cases.mixture(masses, [-5, 5])


def defective(log_density, gradient, draw=normal):
    """`trajectory` needs scores, so it names a defect that steps would otherwise make up for."""
    return lambda rng: az_nksd.trajectory(tree(x=draw(rng)), density_of_x(log_density, gradient))


def square(x):
    return -(x**2).sum(axis=1) / 2


def unlike_modes(rng):
    """Each mode has its own value of a discrete variable, so no map joins them."""
    k = np.broadcast_to(np.array([0, 0, 1, 1])[:, None], SHAPE).copy()
    model = az_nksd.Density(
        lambda p: np.where((p["x"] > 10) == p["k"], -((p["x"] - 20 * p["k"]) ** 2) / 2, -np.inf),
        lambda p: {"x": 20 * p["k"] - p["x"]},
        vectorized=True,
    )
    return az_nksd.check(tree(x=rng.normal(20 * k), k=k), model)


def immovable(rng):
    model = az_nksd.Density(lambda p: np.where(p["k"] % 10**6, -np.inf, 0), vectorized=True)
    return az_nksd.summary(tree(k=10**6 * rng.integers(10, size=SHAPE)), model)


def bent(rng):
    """The score of x[0] is far from straight, and x[1] depends on it a little."""
    x = normal(rng)
    first, second = np.moveaxis(x, 2, 0)
    scores = [-2 * np.tanh(4 * first), 0.2 * first - second]
    return az_nksd.from_arrays(x, np.dstack([scores[0] + 0.2 * second, scores[1]]))


def mirrored(rng):
    model = density_of_x(lambda x: square(abs(x) - 8), lambda x: 8 * np.sign(x) - x)
    return az_nksd.regions(tree(x=normal(rng, (*SHAPE, 1)) + 8), model)


def raising(rng):
    def log_density(x):
        if abs(x).max() > 7:
            raise ValueError
        return square(x)

    return az_nksd.check(tree(x=normal(rng)), density_of_x(log_density, lambda x: -x), search=2)


def chain_not_moved(rng):
    stored = az_nksd.add_scores(tree(x=changed(rng, np.s_[0, :, 1], 1)), NORMAL)
    return az_nksd.summary(stored, coords={"x_dim_0": [0]})


def part_of_a_broken_trace(rng):
    x = np.dstack([np.log(rng.gamma(2, size=SHAPE)), np.ones(SHAPE)])
    return az_nksd.parameters(az_nksd.from_arrays(x, 2 - np.exp(x)), coords={"x_dim_0": [0]})


def out_of_budget(rng):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(short_chains, "BUDGET", 100)
        patch.setattr(short_chains, "LEAST_MOVES", 4)
        return az_nksd.parameters(*cases.narrow_and_skewed(rng))


def too_wide_to_sharpen(rng):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("arviz_nksd.core.estimates.control_sums.MOST_FEATURES", 1)
        return az_nksd.estimate(normal_trace(normal(rng)))


def heavy(rng):
    x = rng.gamma([1.1, 30], size=(*SHAPE, 2))
    return az_nksd.summary(az_nksd.from_arrays(x, np.array([0.1, 29]) / x - 1))


def as_cmdstan(trace):
    trace["posterior"].attrs[UNCONSTRAINED] = 1
    return trace


def checked(make, **options):
    return lambda rng: az_nksd.check(*make(rng), **options)


def of_draws(make, function=az_nksd.check, **options):
    return lambda rng: function(normal_trace(make(rng)), **options)


NORMAL = density_of_x(square, lambda x: -x)


def weighted(rng):
    return with_stats(normal_trace(normal(rng)), log_weight=3 * normal(rng, SHAPE))


def with_every_caveat(rng):
    """As the adapters of Stan and NumPyro store them. Their own tests need those libraries."""
    stored = az_nksd.add_scores(tree(x=normal(rng)), NORMAL)
    attrs = stored["posterior_nksd_scores"].attrs
    description = json.loads(attrs["description"])
    description["caveats"] = {
        cause: ["x"] for cause in ("scaled latent", "not constrained", "data changed")
    }
    description["moves"]["skipped"] = {"hunt": "rounds are dear"}
    attrs["description"] = json.dumps(description)
    stored["posterior"].attrs[CUT_SHORT] = "Half is left."
    return az_nksd.check(stored)


def looped(rng, first, *later):
    results = [scripts.draws(rng, **first), *later]
    with (
        mock.patch("pymc.sample", side_effect=results),
        pytest.warns(UserWarning, match="returned as they are|No round was accepted"),
    ):
        return az_nksd.sample_until_accepted(
            scripts.normal_model(), draws=300, **scripts.QUICK
        ).report


def well_formed(rng):
    import pymc as pm

    with pm.Model() as model:
        pm.Deterministic("u", pm.HalfNormal("sd") * pm.Normal("z", shape=3))
        pm.Normal("y", model["u"], 1000, observed=np.zeros(3))
    return tree(sd=abs(normal(rng, (2, 100))), z=normal(rng, (2, 100, 3))), model


def unconfirmed_tail(rng):
    """The same draws serve as the later round, which thus misses the neck again."""
    trace, model = cases.unvisited_tail(rng)
    found = ASSESSMENTS[az_nksd.check(trace, model, search=0)]
    missed = missed_tails(found.scored, found.evidence, found.diagnosis)
    return unconfirmed(missed, found.scored, found.evidence)


PRODUCERS = {
    "mismatch, high R-hat, low ESS, chains dropped": checked(cases.shifted_chain),
    "no moves, divergences not recorded": checked(cases.good),
    "unvisited tail, divergences": checked(cases.unvisited_tail),
    "mass near divergences": checked(cases.unvisited_tail, max_divergences=100),
    "minor mode": checked(cases.minor_mode),
    "missed mode": checked(cases.missed_mode),
    "wrong mode weights": lambda rng: az_nksd.check(*two_modes(rng, rng.random(SHAPE) < 0.9)),
    "too few mode switches": lambda rng: az_nksd.check(
        *two_modes(rng, np.arange(1000) < 800, masses=(0.6, 0.4))
    ),
    "modes not weighed": unlike_modes,
    "symmetry": lambda rng: az_nksd.check(*two_modes(rng, True)),
    "mirror image": mirrored,
    "not searched, no hunt, masses of untested draws": lambda rng: az_nksd.regions(
        tree(x=normal(rng, (1, 9, 2))), NORMAL
    ),
    "masses of wrong draws": lambda rng: az_nksd.regions(tree(x=abs(normal(rng))), NORMAL),
    "smaller hunt": lambda rng: az_nksd.check(
        az_nksd.add_scores(tree(x=normal(rng)), NORMAL, search=2)
    ),
    "not moved": chain_not_moved,
    "density raised": raising,
    "frozen, broken chains": checked(cases.all_broken),
    "non-finite draws, not computable": checked(cases.broken_chain),
    "chains left out": lambda rng: az_nksd.parameters(*cases.broken_chain(rng)),
    "non-finite scores": lambda rng: az_nksd.check(with_status(rng, Status.NO_GRADIENT)),
    "outside the support": lambda rng: az_nksd.check(with_status(rng, Status.OUTSIDE_SUPPORT)),
    "on a bound": lambda rng: az_nksd.check(with_status(rng, Status.ON_BOUND)),
    "overflow": of_draws(lambda rng: changed(rng, np.s_[0, 0], 1e70)),
    "copied chain": of_draws(lambda rng: normal(rng)[[0, 1, 0]]),
    "rounded draws": of_draws(lambda rng: normal(rng).round()),
    "repeated draws": of_draws(lambda rng: normal(rng)[:, rng.integers(1000, size=1000)]),
    "Stein-thinned, rank in doubt": lambda rng: az_nksd.compare(
        {"thin": az_nksd.thin(normal_trace(normal(rng)))}
    ),
    "weighted draws, uneven weights, low ESS of weights": lambda rng: az_nksd.check(weighted(rng)),
    "rough errors": lambda rng: az_nksd.estimate(
        normal_trace((run := ideal_nested_sampling(rng, 2))[0]), log_weights=run[1]
    ),
    "moves ignore weights": lambda rng: az_nksd.add_scores(weighted(rng)),
    "thinning ignores weights": lambda rng: az_nksd.thin(weighted(rng), size=1),
    "short chains, short chain, nested R-hat": of_draws(lambda rng: normal(rng, (16, 9, 2))),
    "cut short, scaled latent, not constrained, data changed, shorter hunt": with_every_caveat,
    "hard bound": defective(
        lambda x: np.where(x.min(axis=1) > 0, square(x), -np.inf),
        lambda x: -x,
        lambda rng: abs(normal(rng)),
    ),
    "jump": defective(lambda x: square(x) + (x[:, 0] > 0), lambda x: -x),
    "wrong gradient": defective(square, lambda x: -3 * x),
    "no gradient": lambda rng: az_nksd.parameters(az_nksd.add_scores(*cases.no_gradient(rng))),
    "nothing to test, not tested": immovable,
    "too few effective draws": checked(cases.too_short),
    "too few effective draws for a band": of_draws(
        lambda rng: normal(rng, (1, 8, 2)), az_nksd.trajectory
    ),
    "slow mixing": lambda rng: az_nksd.compare(
        {"slow": normal_trace(autoregressive(rng, (1, 99, 2), 0.99))}
    ),
    "heavy tails": heavy,
    "stalled": checked(cases.stalled),
    "low power": of_draws(lambda rng: one_slow(rng, 50), alpha=STRICT),
    "dependent chains": of_draws(lambda rng: shared_seed(rng, (4, 300, 3), 0.99)),
    "within tolerance": of_draws(lambda rng: 1.2 * normal(rng), tolerance=1),
    "tolerance not met": of_draws(lambda rng: 1.2 * normal(rng), tolerance=0.1),
    "tolerance not applied, not normal": lambda rng: az_nksd.check(bent(rng), tolerance=1),
    "tolerance cannot apply": checked(cases.wrong_counts, tolerance=1),
    "rough, depends on rough": lambda rng: az_nksd.parameters(bent(rng)),
    "too far": of_draws(lambda rng: normal(rng) + 9, az_nksd.parameters),
    "regressed alone": of_draws(lambda rng: normal(rng, (2, 50, 90)), az_nksd.parameters),
    "regressed in part": part_of_a_broken_trace,
    "lower bound": out_of_budget,
    "errors take in missed mass": lambda rng: az_nksd.estimate(
        *two_modes(rng, False, masses=(0.997, 0.003))
    ),
    "heavy residuals": lambda rng: az_nksd.estimate(
        tree(x=(x := normal(rng)), y=np.exp(3 * x)), NORMAL, var_names=["y"]
    ),
    "no gain": of_draws(lambda rng: normal(rng) + 1, az_nksd.estimate),
    "too many parameters": too_wide_to_sharpen,
    "largest tree depth, low E-BFMI": lambda rng: az_nksd.check(
        with_stats(
            normal_trace(normal(rng)),
            n_steps=np.full(SHAPE, 1023),
            energy=autoregressive(rng, (*SHAPE, 1), 0.95)[..., 0],
        )
    ),
    "R-hat allows for chance": lambda rng: az_nksd.check(
        tree(x=autoregressive(rng, (100, 201, 2), 0.7)), alpha=None
    ),
    "stray chain": of_draws(
        lambda rng: normal(rng, (32, 50, 2)) + 9 * np.eye(32)[3, :, None, None], az_nksd.summary
    ),
    "geometry not examined": of_draws(lambda rng: normal(rng, (1, 20, 2)), az_nksd.advise),
    "centring not examined, trouble remains": lambda rng: az_nksd.advise(*cases.stalled(rng)),
    "dense mass in use": lambda rng: az_nksd.advise(
        with_stats(cases.slow_ridge(rng)[0], n_steps=np.ones(SHAPE))
    ),
    "mass matrix not examined": lambda rng: az_nksd.advise(
        as_cmdstan(normal_trace(normal(rng, (2, 100, 101))))
    ),
    "not checked": lambda rng: looped(rng, {"length": 250}),
    "remedy not applied, loop interrupted": lambda rng: looped(
        rng, {"rho": 0.8, "divergences": 3}, RuntimeError(), KeyboardInterrupt()
    ),
    "left alone": lambda rng: az_nksd.reparametrize(*well_formed(rng)),
    "tail not confirmed": unconfirmed_tail,
    "errors bounded": lambda rng: az_nksd.check(fits.of_nuts(tree(x=normal(rng)), 2), NORMAL),
    "errors not bounded": lambda rng: az_nksd.check(fits.of_nuts(normal_trace(normal(rng)), 2)),
    "parts unknown": checked(cases.slow_ridge),
    "small steps": lambda rng: az_nksd.check(fits.with_steps(normal_trace(normal(rng) + 1), 1e-3)),
    "wide direction": lambda rng: az_nksd.check(fits.sum_of_two(rng, rho=0)),
    "constraints unknown, not NUTS": lambda rng: az_nksd.advise(as_cmdstan(cases.funnel(rng))),
}


def test_every_cause_has_a_producer():
    produced = {cause for causes in PRODUCERS for cause in causes.split(", ")}
    assert produced == set(CAUSES)


@pytest.mark.parametrize("causes", PRODUCERS)
def test_a_cause_is_produced_and_worded(causes, rng, monkeypatch):
    made, make = [], Cause.__call__
    monkeypatch.setattr(
        Cause, "__call__", lambda *args, **facts: made.append(make(*args, **facts)) or made[-1]
    )
    result = PRODUCERS[causes](rng)
    for cause in causes.split(", "):
        texts = [word(finding) for finding in made if finding.cause.name == cause]
        assert texts, cause
        assert not any("docs/" in text or ".md" in text for text in texts)
    if isinstance(result, az_nksd.Report):
        assert (result.diagnosis is None) == result.passed
        assert ".md" not in f"{result} {result.reasons}"


def test_an_unknown_cause_is_an_error_and_never_a_pass(rng):
    with pytest.raises(TypeError, match="not a declared cause"):
        Finding("pass", "a slip of the pen")
    with pytest.raises(TypeError, match="can only be a note"):
        named("symmetry")([]).judged("fail")
    with pytest.raises(ValueError, match="declared twice"):
        reason_for("frozen", "fail", Meaning(Rank.BROKEN, "", ""))(lambda: "")
    stored = az_nksd.add_scores(tree(x=normal(rng)), NORMAL)
    attrs = stored["posterior_nksd_scores"].attrs
    attrs["description"] = json.dumps(json.loads(attrs["description"]) | {"caveats": {"new": []}})
    with pytest.raises(az_nksd.NKSDError, match="'new', which this release does not know"):
        az_nksd.check(stored)
