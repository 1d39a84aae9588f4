import numpy as np
import pytest
import xarray as xr
from scipy import special

import arviz_nksd as az_nksd
from arviz_nksd.core.draws import rough
from arviz_nksd.core.draws.sample import Draws
from arviz_nksd.core.funnels import fitting
from arviz_nksd.core.funnels.mild import counted_tail, passed_necks
from arviz_nksd.core.funnels.scale_products import ScaleProduct, local_scales, scale_products
from arviz_nksd.core.funnels.straightening import Neck
from benchmarks.models import hierarchical
from benchmarks.models.hard_targets import Groups, half_normal, hundred_groups, neals_funnel
from benchmarks.models.targets import density_of_x
from benchmarks.study import generators
from tests.helpers import STRICT, assert_rate_at_least, assert_same_numbers, tree

pytestmark = pytest.mark.ci_on_newer

SHAPE = (4, 1000)
EIGHT = Groups(hierarchical.SCHOOL_EFFECTS, hierarchical.SCHOOL_ERRORS)


@pytest.fixture(scope="module", params=[EIGHT, hundred_groups()], ids=["8", "100"])
def case(request):
    return request.param, hierarchical.schools(request.param.effects, request.param.errors, True)


def short_of_the_neck(groups, rng, missing):
    draws = groups.exact_draws(rng, (1, 6000))
    kept = np.flatnonzero(draws["tau"][0] > np.quantile(draws["tau"], missing))[:4000]
    return tree(**{name: x[0, kept].reshape(*SHAPE, *x.shape[2:]) for name, x in draws.items()})


@pytest.mark.slow
def test_the_missing_mass_against_quadrature(case, rng):
    groups, model = case
    trace = short_of_the_neck(groups, rng, missing=0.1)
    edge = float(trace["posterior/tau"].min())
    table = az_nksd.regions(trace, model)
    assert table["kind"].tolist() == ["mode", "tail"]
    assert table["where"][1] == f"below tau = {edge:.3g}"
    np.testing.assert_allclose(
        table["mass"], [1, 0] + groups.mass_below(edge) * np.array([-1, 1]), atol=0.02
    )
    summary = az_nksd.summary(trace, model)
    assert "unvisited tail: about" in summary.loc["pooled", "reason"]
    assert (
        "unvisited tail" not in az_nksd.summary(trace, model, var_names="~tau")["reason"].iloc[-1]
    )
    assert_same_numbers(az_nksd.summary(az_nksd.add_scores(trace, model, search=0)), summary)


@pytest.mark.slow
def test_exact_draws_pass_and_shifted_ones_fail(case, rng):
    groups, model = case
    draws = groups.exact_draws(rng, SHAPE)
    assert az_nksd.check(tree(**draws), model, alpha=STRICT)
    shift = 0.3 * draws["mu"].std()
    draws |= {name: draws[name] + shift for name in ("mu", "theta")}
    assert az_nksd.summary(tree(**draws), model).loc["pooled", "verdict"] == "fail"


@pytest.mark.study
def test_exact_draws_of_neals_funnel_pass():
    funnel = neals_funnel(6)
    passed = []
    for rng in generators("funnel", 50):
        trace = tree(x=funnel.from_normal(rng.normal(size=(*SHAPE, 6))))
        passed.append(
            set(az_nksd.summary(trace, funnel.model(), landmarks=50)["verdict"]) == {"pass"}
        )
    assert_rate_at_least(passed, 0.95)


def test_check_says_whether_mass_lies_near_the_divergences(rng):
    funnel = neals_funnel(6)
    for lowest, words in ((0.1, "Unvisited mass was found near them"), (0, "No unvisited mass")):
        z = rng.normal(size=(*SHAPE, 6))
        z[..., 0] = special.ndtri(rng.uniform(lowest, 1, SHAPE))
        trace = tree(x=funnel.from_normal(z))
        diverging = z[..., 0] < np.quantile(z[..., 0], 0.01)
        diverging[2:] = False
        trace["sample_stats"] = xr.Dataset({"diverging": (("chain", "draw"), diverging)})
        report = az_nksd.check(trace, funnel.model())
        assert words in report.reasons[-1]
        assert report.accepted_chains == []


@pytest.mark.parametrize("most_rotated", [2, 100])
def test_straightened_scores_are_the_gradient_of_the_straightened_density(
    most_rotated, rng, monkeypatch
):
    """Any fit must give a valid map, so this one is to scores that are partly noise."""
    monkeypatch.setattr(fitting, "MOST_ROTATED", most_rotated)
    monkeypatch.setattr(fitting, "_is_hub", lambda _: np.array([True, True]))
    funnel = neals_funnel(9)
    x = funnel.from_normal(0.5 * rng.normal(size=(2000, 9)))
    noisy = funnel.score(x) - 0.3 * x + 0.2 * np.roll(x, 1, axis=1) + 0.1 * rng.normal(size=x.shape)
    fit = fitting.fit_straightening(x, noisy, Neck(0, -1))
    assert (len(fit.anchors) > 0) == (fit.basis is None) == (most_rotated == 2)

    def log_density(straight):
        at_origin = straight.copy()
        at_origin[:, 0] = fit.origin[0]
        bent, log_jacobian = fit.carry(at_origin, straight[:, 0])
        return funnel.log_density(bent) + log_jacobian

    straight, scores = fit.straighten(x[:5], funnel.score(x[:5]))
    slopes = [
        (log_density(straight + e) - log_density(straight - e)) / 2e-5 for e in 1e-5 * np.eye(9)
    ]
    np.testing.assert_allclose(scores, np.transpose(slopes), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("target", [neals_funnel(10), half_normal(10)], ids=["funnel", "bounds"])
@pytest.mark.parametrize("shape", [(2, 1000), SHAPE])
def test_a_pass_costs_at_most_three_evaluations_a_draw(target, shape, rng):
    counts = []

    def counted(x):
        counts.append(len(x))
        return target.log_density(x)

    x = target.from_normal(rng.normal(size=(*shape, 10)))
    table = az_nksd.summary(tree(x=x), density_of_x(counted, target.score), alpha=STRICT)
    assert set(table["verdict"]) == {"pass"}
    assert sum(counts) <= 3 * np.prod(shape)


def cut_funnels(rng, count, size, lowest):
    """Independent funnels of `size` coordinates each, less a share of every neck."""
    funnel = neals_funnel(size)
    z = rng.normal(size=(*SHAPE, count, size))
    z[..., 0] = special.ndtri(rng.uniform(lowest, 1, z.shape[:-1]))
    x = funnel.from_normal(z)

    def log_density(point):
        return funnel.log_density(np.dstack([point["v"], point["y"]])).sum(axis=1)

    def score(point):
        scores = funnel.score(np.dstack([point["v"], point["y"]]))
        return {"v": scores[..., 0], "y": scores[..., 1:]}

    return tree(v=x[..., 0], y=x[..., 1:]), az_nksd.Density(log_density, score, vectorized=True)


def test_the_necks_of_four_variance_components_add_up(rng):
    [tail] = az_nksd.regions(*cut_funnels(rng, 4, 7, 0.05)).query("kind == 'tail'").itertuples()
    assert tail.where == "some element of v below its lowest draw"
    assert abs(tail.mass - (1 - 0.95**4)) < 3 * tail.mass_se < 0.1


@pytest.mark.parametrize("spread", [0.05, 1.0], ids=["pinned", "free"])
def test_the_local_scales_of_a_horseshoe_are_found_with_their_global_one(rng, spread):
    log_tau = rng.normal(size=(4000, 1)) * spread
    log_lam = np.log(abs(rng.standard_cauchy((4000, 6))))
    z = rng.normal(size=(4000, 6))
    scale = np.exp(log_tau + log_lam)
    of_scale = z**2 - 1
    of_tau = of_scale.sum(axis=1, keepdims=True) - log_tau / spread**2
    x = np.hstack([log_tau, log_lam, scale * z])
    draws = Draws(x, np.zeros(4000), np.hstack([of_tau, of_scale - np.tanh(log_lam), -z / scale]))
    expected = {Neck(column, -1): ScaleProduct(column, 0, 1.0) for column in range(1, 7)}
    assert scale_products(draws, [Neck(3, -1)]) == expected


def test_the_skewed_members_of_a_hierarchy_are_no_scales(rng):
    """The groups have unit noise and a shared mean, and a grid gives their sd exactly."""
    y = np.array([-3, -2, -1, 1, 2, 3])[None]
    grid = np.linspace(-3, 3, 2000)[:, None]
    total = 1 + np.exp(2 * grid)
    logs = -(grid**2 + 5 * np.log(total) + (y**2).sum() / total) / 2
    log_sd = rng.choice(grid, 4000, p=special.softmax(logs.ravel()))
    variance = np.exp(2 * log_sd)
    mean = rng.normal(0, np.sqrt((1 + variance) / 6))
    share = variance / (1 + variance)
    effects = rng.normal(mean + share * (y - mean), np.sqrt(share))
    pull = (effects - mean) / variance
    of_sd = (pull**2 * variance - 1).sum(axis=1, keepdims=True) - log_sd
    scores = np.hstack([of_sd, pull.sum(axis=1, keepdims=True), y - effects - pull])
    draws = Draws(np.hstack([log_sd, mean, effects]), np.zeros(4000), scores)
    assert scale_products(draws, [Neck(column, -1) for column in range(8)]) == {}


def test_a_second_tail_is_named_beside_the_worst(rng):
    reason = az_nksd.summary(*cut_funnels(rng, 2, 7, 0.1)).loc["pooled", "reason"]
    assert all(part in reason for part in ("below v[0]", "below v[1]", "; another "))


def test_more_necks_than_can_be_measured_are_named(rng):
    row = az_nksd.summary(*cut_funnels(rng, 12, 4, 0)).loc["pooled"]
    assert "only 8 of 12 necks could be measured" in row["reason"]


def test_a_neck_among_more_coordinates_than_are_rotated(rng, monkeypatch):
    monkeypatch.setattr(fitting, "MOST_ROTATED", 10)
    trace, model = cut_funnels(rng, 1, 60, 0.1)
    [tail] = az_nksd.regions(trace, model, search=0).query("kind == 'tail'").itertuples()
    assert tail.mass == pytest.approx(0.1, rel=0.15)


def test_a_small_funnel_is_found_in_a_large_model(rng):
    """Its effects follow a shared mean, and are too few to spare any as anchors."""

    def log_density(x):
        mean, log_sd, effects, rest = np.split(x, [1, 2, 10], axis=1)
        parts = [mean / 3, log_sd, (effects - mean) / np.exp(log_sd), rest]
        return -(np.hstack(parts) ** 2).sum(axis=1) / 2 - 8 * log_sd[:, 0]

    def score(x):
        mean, log_sd, effects, rest = np.split(x, [1, 2, 10], axis=1)
        pull = (effects - mean) / np.exp(2 * log_sd)
        of_sd = (pull * (effects - mean) - 1).sum(axis=1, keepdims=True) - log_sd
        return np.hstack([pull.sum(axis=1, keepdims=True) - mean / 9, of_sd, -pull, -rest])

    x = rng.normal(size=(4, 500, 200))
    x[..., 0] *= 3
    x[..., 1] = special.ndtri(rng.uniform(0.1, 1, (4, 500)))
    x[..., 2:10] = x[..., :1] + np.exp(x[..., 1:2]) * x[..., 2:10]
    table = az_nksd.regions(tree(x=x), density_of_x(log_density, score), search=0)
    [tail] = table.query("kind == 'tail'").itertuples()
    assert tail.mass == pytest.approx(0.1, rel=0.15)


def draws_of_a_funnel(log_sd, spread, rng):
    """The first column is a log sd with this spread, and forty effects follow."""
    log_sd = spread * log_sd[:, None]
    z = rng.normal(size=(len(log_sd), 40))
    of_sd = (z**2 - 1).sum(axis=1, keepdims=True) - log_sd / spread**2
    x = np.hstack([log_sd, np.exp(log_sd) * z])
    return Draws(x, np.zeros(len(x)), np.hstack([of_sd, -z / np.exp(log_sd)]))


@pytest.mark.parametrize(
    ("spread", "missing", "order", "is_passed"),
    [
        (0.1, 0, np.array, True),
        (0.4, 0, np.array, False),
        (0.1, 0.01, np.array, False),
        (0.1, 0, np.sort, False),
    ],
    ids=["mild", "steep", "cut short", "slow"],
)
def test_only_a_mild_neck_that_the_draws_passed_is_spared_a_fit(
    spread, missing, order, is_passed, rng
):
    quantiles = missing + (1 - missing) * (rng.permutation(4000) + 0.5) / 4000
    draws = draws_of_a_funnel(order(special.ndtri(quantiles)), spread, rng)
    assert bool(passed_necks(draws, [Neck(0, -1)])) == is_passed


def test_a_counted_tail_gives_the_mass_that_fewer_chains_would_miss(rng):
    tail = counted_tail(draws_of_a_funnel(rng.normal(size=4000), 0.1, rng), Neck(0, -1))
    mass = tail.beyond(0.1 * special.ndtri(0.05))
    assert 0.03 < mass.low < 0.05 < mass.high < 0.07


def test_a_fit_does_not_depend_on_how_many_members_are_taken_at_once(rng, monkeypatch):
    funnel = neals_funnel(9)
    fits = []
    x = funnel.from_normal(0.5 * rng.normal(size=(500, 9)))
    scores = funnel.score(x) - x * np.arange(9) + 0.1 * rng.normal(size=x.shape)
    for count in (3, 100):
        monkeypatch.setattr(rough, "BATCH_COLUMNS", count)
        fit = fitting.fit_straightening(x, scores, Neck(0, -1))
        fits.append(np.hstack(fit.straighten(x, scores)))
    np.testing.assert_allclose(*fits, atol=1e-7)


@pytest.mark.parametrize("sign", [1, -1], ids=["scale", "its inverse"])
def test_local_scales_are_multiplied_by_the_global_one(sign, rng):
    """The first column is the global log scale. Four local ones follow, and then their effects."""
    logs = rng.normal(size=(4000, 5))
    z = rng.normal(size=(4000, 4))
    sd = np.exp(sign * logs[:, :1] + logs[:, 1:])
    of_scales = np.column_stack([sign * (z**2 - 1).sum(axis=1), z**2 - 1]) - logs
    draws = Draws(np.hstack([logs, sd * z]), np.zeros(4000), np.hstack([of_scales, -z / sd]))
    local = [Neck(column, -1) for column in range(1, 5)]
    products = scale_products(draws, local[:2])
    assert products == {neck: ScaleProduct(neck.column, 0, sign) for neck in local}
    assert local_scales(products, local[:1]) == local
    assert local_scales(products, []) == []


def test_a_neck_beside_a_mode(rng):
    funnel = neals_funnel(5)
    modes = np.array([-8, 8])

    def logs(x):
        return np.log([0.7, 0.3]) - (x[:, :1] - modes) ** 2 / 2

    model = density_of_x(
        lambda x: special.logsumexp(logs(x), axis=1) + funnel.log_density(x[:, 1:]),
        lambda x: np.column_stack(
            [special.softmax(logs(x), axis=1) @ modes - x[:, 0], funnel.score(x[:, 1:])]
        ),
    )
    z = rng.normal(size=(*SHAPE, 5))
    z[..., 0] = special.ndtri(rng.uniform(0.1, 1, SHAPE))
    place = rng.normal(rng.choice(modes, SHAPE, p=[0.7, 0.3]))
    table = az_nksd.regions(tree(x=np.dstack([place, funnel.from_normal(z)])), model)
    np.testing.assert_allclose(table["mass"], [0.63, 0.27, 0.07, 0.03], atol=0.015)


def test_scores_that_are_mostly_stuck_have_finite_sizes_and_raise_no_warning():
    with np.errstate(all="raise"):
        sizes = fitting.log_sizes(np.array([[1.0], [1.0], [1e9]]), np.array([0, 1]))
    assert np.isfinite(sizes).all()
