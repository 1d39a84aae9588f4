import itertools

import numpy as np
import pytest
import xarray as xr
from scipy import special

import arviz_nksd as az_nksd
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.core.mcmc.normal import fit_normal
from arviz_nksd.core.mcmc.posterior import Counted
from arviz_nksd.core.modes import climb, false_tops
from arviz_nksd.core.modes.held_scales import Held
from arviz_nksd.core.modes.symmetry import Peak, originals
from benchmarks.models import multimodal
from benchmarks.models.hard_targets import Mixture, neals_funnel, second_mode, switching
from benchmarks.models.targets import Target, density_of_x
from benchmarks.study import generators
from tests.helpers import (
    STRICT,
    assert_rate_at_least,
    assert_rates_at_most,
    tree,
    verdicts,
)

pytestmark = pytest.mark.ci_on_older

SHAPE = (4, 1000)
QUICK = {"landmarks": 50}


def stuck(mixture, rng, modes):
    return tree(x=mixture.in_modes(rng, np.repeat(modes, 1000).reshape(len(modes), -1)))


def causes(report, row):
    return [cause["cause"] for cause in report.causes if cause["row"] == row]


@pytest.mark.study
def test_wrong_weights_fail():
    mixture = Mixture((0.5, 0.5), dim=10, skew=True)
    named = []
    for rng in generators("wrong weights", 50):
        trace = tree(x=mixture.in_modes(rng, switching(rng, SHAPE, (0.6, 0.4), stay=2)))
        reason = az_nksd.summary(trace, mixture.model(), **QUICK).loc["pooled", "reason"]
        named.append(reason.startswith("wrong mode weights"))
    assert_rate_at_least(named, 0.95)


@pytest.mark.study
def test_right_weights_pass_with_slow_switching_or_a_rare_mode():
    fails = {}
    for masses, stay in [((0.7, 0.3), 60), ((0.985, 0.015), 3)]:
        mixture = Mixture(masses, dim=2)
        tables = []
        for rng in generators((masses, stay), 155):
            trace = tree(x=mixture.in_modes(rng, switching(rng, SHAPE, masses, stay)))
            tables.append(az_nksd.summary(trace, mixture.model(), **QUICK))
        fails[masses] = [(table["verdict"] == "fail").any() for table in tables]
        assert_rate_at_least([table["verdict"].iloc[-1] == "pass" for table in tables], 0.95)
    assert_rates_at_most(fails, 0.01, catches=0.05, catches_alone=0.08)


@pytest.mark.parametrize("dim", [1, 50])
def test_regions_gives_the_masses(dim, rng):
    mixture = Mixture((0.5, 0.3, 0.2), dim)
    modes = switching(rng, SHAPE, (0.1, 0.2, 0.7), stay=2)
    table = az_nksd.regions(tree(x=mixture.in_modes(rng, modes)), mixture.model())
    np.testing.assert_allclose(table["mass"], mixture.weights, atol=0.01)
    np.testing.assert_allclose(table["share"], np.bincount(modes.ravel()) / modes.size)
    assert table["chains"].tolist() == [[0, 1, 2, 3]] * 3


@pytest.mark.parametrize(("modes", "accepted"), [([0, 0, 0, 1], [0, 1, 2]), ([1, 1, 0, 1], [2])])
def test_chains_in_a_mode_with_no_mass_are_dropped(modes, accepted, rng):
    mixture = Mixture((1 - 1e-6, 1e-6), dim=3)
    report = az_nksd.check(stuck(mixture, rng, modes), mixture.model(), alpha=STRICT)
    assert report.accepted_chains == accepted
    assert causes(report, "chain[3]") == ["minor mode"]
    assert report.summary.loc["chain[3]", "reason"].endswith("holds under 0.01% of the posterior")
    assert "can hide a mode" not in str(report)  # That mode was weighed.


def test_a_pass_without_a_hunt_says_so(rng):
    mixture = Mixture((0.5, 0.5), dim=3)
    trace = stuck(mixture, rng, [0, 0, 0, 0])
    model = mixture.model()
    table = az_nksd.summary(trace, model, alpha=STRICT)
    assert (table.attrs["verdict"], table.attrs["hunted"]) == ("pass", False)
    assert "does not rule out a mode" in repr(table)
    assert "does not rule out a mode" in table._repr_html_()
    assert az_nksd.check(trace, model).summary.attrs["hunted"]


@pytest.mark.parametrize("mass", [0.02, 0.3])
def test_a_mode_that_matters_is_never_dropped(mass, rng):
    mixture = Mixture((1 - mass, mass), dim=3)
    trace = stuck(mixture, rng, [0, 0, 0, 1])
    assert az_nksd.check(trace, mixture.model(), search=0).accepted_chains == []


def test_only_the_hunt_finds_a_mode_that_no_chain_found(rng):
    mixture = Mixture((0.4, 0.6), dim=3)
    trace = stuck(mixture, rng, [0, 0])
    model = mixture.model()
    for inputs in ((trace, model), (az_nksd.add_scores(trace, model),)):
        assert verdicts(*inputs) == ["pass"] * 3
        assert az_nksd.check(*inputs, alpha=STRICT, search=0)
        report = az_nksd.check(*inputs, tolerance=5)
        assert (report.verdict, causes(report, "pooled")) == ("fail", ["missed mode"])
        table = az_nksd.regions(*inputs)
        np.testing.assert_allclose(table["mass"], [0.6, 0.4], atol=0.02)
        assert (table["share"].tolist(), table["chains"].tolist()) == ([0, 1], [[], [0, 1]])
    assert "no hunt was stored" in repr(az_nksd.check(az_nksd.add_scores(trace, model, search=0)))


def test_stored_and_lazy_traces_give_the_same_verdicts(rng, tmp_path):
    mixture = Mixture((0.5, 0.5), dim=2)
    trace = tree(x=mixture.in_modes(rng, switching(rng, SHAPE, (0.7, 0.3), stay=2)))
    expected = az_nksd.summary(trace, mixture.model())
    lazy = az_nksd.summary(trace.chunk(draw=300), mixture.model())
    assert lazy[["p_value", "reason"]].equals(expected[["p_value", "reason"]])
    az_nksd.add_scores(trace, mixture.model()).to_netcdf(tmp_path / "trace.nc")
    with xr.open_datatree(tmp_path / "trace.nc") as stored:
        assert az_nksd.summary(stored).equals(expected)
        assert verdicts(stored.isel(chain=[1, 3], draw=slice(500, None))) == ["fail"] * 3


def test_the_hunt_on_a_cauchy_location(rng):
    model = multimodal.cauchy_location()
    grid = np.linspace(-10, 10, 20_001)
    y = model.rvs_to_values[model["y"]].data
    density = np.exp(-(grid**2) / 200 - np.log1p(4 * (y - grid[:, None]) ** 2).sum(axis=1))
    upper = density * (grid > 0)
    trace = tree(
        mu=rng.choice(grid, (2, 500), p=upper / upper.sum()) + rng.uniform(0, 1e-3, (2, 500))
    )
    table = az_nksd.regions(trace, model)
    assert table["where"][0].startswith("mu near -")
    np.testing.assert_allclose(table["mass"][1], upper.sum() / density.sum(), rtol=0.1)


@pytest.mark.usefixtures("interpreted")
def test_mirror_images_are_named_and_do_not_fail(rng):
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("y", abs(pm.Flat("root")), 0.1, observed=2.0)
    for signs in ([1, 1, 1, 1], [1, 1, 1, -1]):
        trace = tree(root=np.array(signs)[:, None] * rng.normal(2, 0.1, (4, 500)))
        report = az_nksd.check(trace, model, alpha=STRICT, search=8)
        assert report.criteria["stein"]["verdict"] == "pass"
        assert "symmetry" in causes(report, "pooled")
    # A sampler that does move between them has to weigh them right.
    lopsided = rng.choice([1, -1], (4, 500), p=[0.9, 0.1]) * rng.normal(2, 0.1, (4, 500))
    assert verdicts(tree(root=lopsided), model)[-1] == "fail"


def test_a_shifted_chain_is_no_mode(rng):
    normal = Mixture((1.0,), dim=2)
    x = normal.in_modes(rng, np.zeros(SHAPE, dtype=int))
    x[3, :, 0] += 12
    assert causes(az_nksd.check(tree(x=x), normal.model()), "chain[3]") == ["mismatch"]


def test_plot_regions_draws_the_table(rng):
    mixture = Mixture((0.4, 0.6), dim=2)
    table = az_nksd.regions(stuck(mixture, rng, [0]), mixture.model())
    widths = [bar.get_width() for bar in az_nksd.plot_regions(table).patches]
    assert widths == [*table["mass"], *table["share"]]
    with pytest.raises(az_nksd.NKSDError, match="Pass the model"):
        az_nksd.regions(az_nksd.from_arrays(np.ones((1, 9, 1)).cumsum(1), np.ones((1, 9, 1))))
    with pytest.raises(az_nksd.NKSDError, match="search must be"):
        az_nksd.check(table, search=-1)


def test_rounding_error_far_from_the_draws_is_no_mode(rng):
    """Beyond 30 the terms that cancel are so large that their difference is noise."""

    def log_density(x):
        huge = np.exp(np.minimum(x[:, 0] + 12, 45))
        return -abs(x[:, 0]) + (special.gammaln(huge + 1) - special.gammaln(huge) - np.log(huge))

    model = density_of_x(log_density, lambda x: -np.sign(x) * (abs(x) < 20))
    trace = tree(x=rng.laplace(size=(2, 500, 1)))
    heaviest = az_nksd.regions(trace, model, search=200).iloc[0]
    assert (heaviest["share"], heaviest["mass"] > 0.999) == (1, True)


def test_mirror_images_share_one_row(rng):
    """Three unlike sizes, in any order and with any signs, make 48 copies."""
    orders = np.array(list(itertools.permutations([8.0, 16, 24])))

    def logs(x):
        return -((abs(x)[:, None] - orders) ** 2).sum(axis=2) / 2

    model = density_of_x(
        lambda x: special.logsumexp(logs(x), axis=1),
        lambda x: np.sign(x) * (special.softmax(logs(x), axis=1) @ orders) - x,
    )
    table = az_nksd.regions(tree(x=rng.normal(orders[0], size=(*SHAPE, 3))), model)
    assert table[["share", "mass"]].to_numpy().tolist() == [[1, 1]]
    assert table["note"][0].startswith("symmetry")
    assert "shares of what was found" in repr(table)


def test_negligible_modes_share_one_row(rng):
    masses = np.array([1, 1e-4, 2e-5, 3e-6])
    centres = np.array([0, 12, -14, 25])

    def logs(x):
        return np.log(masses) - (x - centres) ** 2 / 2

    model = density_of_x(
        lambda x: special.logsumexp(logs(x), axis=1),
        lambda x: (special.softmax(logs(x), axis=1) @ centres)[:, None] - x,
    )
    table = az_nksd.regions(tree(x=rng.normal(size=(*SHAPE, 1))), model, search=200)
    assert table["where"][1] == "3 other modes"
    assert table["mass"][1] == pytest.approx(masses[1:].sum(), rel=0.1)


@pytest.mark.parametrize("coordinates", [1, 300], ids=["in one", "in all"])
def test_a_missed_mode_is_found_in_a_large_model(coordinates, rng):
    """It lies 20 sd away, in one coordinate or by about an sd in each."""
    shift = 20 * (np.arange(300) < coordinates) / coordinates**0.5

    def logs(x):
        return -np.column_stack([(x**2).sum(axis=1), ((x - shift) ** 2).sum(axis=1)]) / 2

    model = density_of_x(
        lambda x: special.logsumexp(logs(x), axis=1),
        lambda x: special.softmax(logs(x), axis=1)[:, 1:] * shift - x,
    )
    table = az_nksd.regions(tree(x=rng.normal(size=(4, 200, 300))), model)
    np.testing.assert_allclose(table["mass"], 0.5, atol=0.05)


@pytest.mark.parametrize(("dim", "distance"), [(1, 5), (1, 7), (200, 5), (200, 10)])
def test_draws_that_miss_a_near_mode_do_not_pass(dim, distance, rng):
    """In a normal's ellipsoid, such draws would seem to lie in the other mode already."""
    trace = tree(x=rng.normal(size=(4, 400, dim)))
    report = az_nksd.check(trace, second_mode(distance, 0.5).model())
    assert not report.passed
    assert "mode" in report.diagnosis["cause"]


def beside_a_funnel(small, size):
    """Join a target of `size` coordinates and a funnel of 100, whose density has no top."""
    funnel = neals_funnel(100)
    return funnel, density_of_x(
        lambda x: small.log_density(x[:, :size]) + funnel.log_density(x[:, size:]),
        lambda x: np.hstack([small.score(x[:, :size]), funnel.score(x[:, size:])]),
    )


@pytest.mark.parametrize("width", [1, 2])
def test_a_missed_mode_is_found_where_the_density_has_no_top(width, rng):
    funnel, model = beside_a_funnel(second_mode(12, 0.7, width), 1)
    z = rng.normal(size=(4, 400, 101))
    trace = tree(x=np.dstack([z[..., :1], funnel.from_normal(z[..., 1:])]))
    modes = az_nksd.regions(trace, model).query("kind == 'mode'")
    np.testing.assert_allclose(modes["mass"], [0.7, 0.3], atol=0.03)
    assert modes["where"].iloc[0].startswith("x[0] near 12")


def test_a_mirror_image_is_no_missed_mode_where_the_density_has_no_top(rng):
    halves = second_mode(12, 0.5)
    mirrored = Target(None, lambda x: halves.log_density(x + 6), lambda x: halves.score(x + 6))
    funnel, model = beside_a_funnel(mirrored, 1)
    z = rng.normal(size=(4, 400, 101))
    trace = tree(x=np.dstack([z[..., :1] - 6, funnel.from_normal(z[..., 1:])]))
    assert "missed mode" not in [cause["cause"] for cause in az_nksd.check(trace, model).causes]


def test_a_value_that_differs_does_not_hide_among_many_effects(rng):
    effects = rng.normal(size=500)
    sd = np.append([0.01, 0.01], np.full(500, 0.5))

    def peak(*values):
        return Peak(np.append(values, effects + rng.normal(0, 0.02, 500)), sd, 0.0, exact=False)

    peaks = [peak(1.4, 0.2), peak(0.7, 0.2), peak(0.2, 1.4), peak(-1.4, -0.2)]
    assert originals(peaks, natural=lambda points: points) == [0, 1, 0, 0]


def test_a_metric_with_held_coordinates_moves_only_the_others(rng):
    x = rng.normal(size=(300, 6)) @ rng.normal(size=(6, 6))
    metric = fit_normal(x, -x @ np.linalg.inv(np.cov(x.T)))
    held = Held(np.array([1, 4]), np.zeros(2))
    free = ~np.isin(np.arange(6), held.columns)
    steps = np.eye(6)[free]
    moved = held.metric(metric).colour_steps(steps)
    assert not moved[:, held.columns].any()
    np.testing.assert_allclose(moved[:, free], metric.colour_steps(steps)[:, free], atol=1e-10)


def test_climbs_wait_where_the_known_mode_has_no_top(rng):
    """The density of a funnel with no data rises for ever down its neck."""
    funnel = neals_funnel(100)
    counted = Counted(lambda x: Evaluation(funnel.log_density(x), funnel.score(x)))
    x = funnel.from_normal(rng.normal(size=(500, 100)))
    metric = fit_normal(x, funnel.score(x), least_stretch=np.inf)
    starts = np.vstack([x[:2], x[2:50] + 10 * rng.normal(size=(48, 100))])
    climb.climb(counted, starts, metric, guides=2)
    assert counted.evaluations < len(starts) * climb.MOST_STEPS / 4


def test_terms_that_cancel_exactly_beyond_their_noise_make_no_mode(rng):
    """A beta-binomial's log-gamma terms round to nothing at a huge concentration."""
    successes = np.tile([0, 0, 1, 1, 2, 3, 5, 8], 40)

    def log_density(x):
        a = b = np.exp(x) / 2
        terms = special.gammaln(a + successes) - special.gammaln(a)
        terms += special.gammaln(b + 8 - successes) - special.gammaln(b)
        terms -= special.gammaln(a + b + 8) - special.gammaln(a + b)
        return terms.sum(axis=1) - x[:, 0] ** 2 / 200

    def target(x):
        return Evaluation(log_density(x), np.zeros(x.shape))

    near, far, sd = np.zeros(1), np.full(1, 60.0), np.ones(1)
    assert log_density(far[None]) > log_density(near[None]) + 100
    assert not false_tops.is_spike(target, far, sd, rng)
    assert false_tops.lies_beyond_noise(target, far, near, sd, rng)
    assert not false_tops.lies_beyond_noise(target, np.full(1, 20.0), near, sd, rng)


@pytest.mark.parametrize(
    ("log_density", "gradient", "is_false"),
    [
        (lambda x: 0 * x, lambda x: 0 * x + 600, True),
        (lambda x: -50 * abs(x), lambda x: -50 * np.sign(x), False),  # A kink.
        (lambda x: -1e12 * x**2, lambda x: -2e12 * x, False),  # A very narrow top.
    ],
)
def test_a_top_at_which_the_gradient_has_lost_its_digits(log_density, gradient, is_false):
    def target(x):
        return Evaluation(log_density(x)[:, 0], gradient(x))

    assert false_tops.has_false_slope(target, np.array([1e-9]), np.ones(1)) == is_false


def gumbel_density(y):
    """One mode, with a wall on one side that is as steep as a double exponential."""

    def parts(x):
        z = (y - x[:, :1]) * np.exp(-x[:, 1:])
        return z, 1 - np.exp(-z)

    def log_density(x):
        z, _ = parts(x)
        return -(z + np.exp(-z) + x[:, 1:]).sum(axis=1) - (x**2).sum(axis=1) / 50

    def score(x):
        z, pull = parts(x)
        of_data = [(pull * np.exp(-x[:, 1:])).sum(axis=1), (pull * z - 1).sum(axis=1)]
        return np.column_stack(of_data) - x / 25

    return density_of_x(log_density, score)


@pytest.mark.parametrize("arrived", [0, 1, 2])
def test_chains_that_never_arrived_are_in_no_mode_and_have_missed_none(arrived):
    for rng in generators(("never arrived", arrived), 4):
        model = gumbel_density(rng.gumbel(3.9, 0.2, 65))
        places = np.column_stack([rng.uniform(4.5, 5.5, 4), rng.uniform(-3, -2, 4)])
        x = places[:, None] + 1e-5 * rng.normal(size=(4, 300, 2)).cumsum(axis=1)
        x[:arrived] = rng.normal([3.9, -1.6], [0.03, 0.1], (arrived, 300, 2))
        report = az_nksd.check(tree(x=x), model)
        assert report.verdict == "fail"
        assert [cause for cause in report.causes if "mode" in cause["cause"]] == []


def test_a_real_mode_is_still_found_from_chains_that_never_arrived(rng):
    mixture = Mixture((0.001, 0.999), dim=2)
    start = mixture.in_modes(rng, np.zeros((4, 1), dtype=int))
    x = start + 1e-5 * rng.normal(size=(4, 300, 2)).cumsum(axis=1)
    report = az_nksd.check(
        tree(x=x[[0, 0, 0, 0]] + 1e-6 * rng.normal(size=x.shape)), mixture.model()
    )
    assert "missed mode" in [cause["cause"] for cause in report.causes]
