import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import arviz_nksd as az_nksd
from arviz_nksd.api.evolution import Evolution
from arviz_nksd.evidence import panel_curves
from benchmarks.models.targets import autoregressive, correlated_gaussian, gaussian
from tests.helpers import STRICT, assert_rate_at_least, assert_rate_at_most, normal_trace, tree
from tests.plots import cases

IS_OLDER = az.__version__.startswith("0.")
newer = pytest.mark.skipif(IS_OLDER, reason="arviz-plots comes with ArviZ 1")
SCHOOLS = ["Choate", "$a_{$ <b>&", "Lawrence"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def schools(rng):
    """One element of theta is off."""
    draws = {"mu": rng.normal(size=(2, 200)), "theta": rng.normal([0, 0, 1], 1, (2, 200, 3))}
    scores = {name: -values for name, values in draws.items()}
    return az_nksd.from_arrays(
        draws, scores, dims={"theta": ["school"]}, coords={"school": SCHOOLS}
    )


def titles(collection):
    return [ax.get_title() for ax in collection.get_viz("figure").axes if ax.axison]


def followed(trace, most=None, alpha=0.01, **options):
    evolution = Evolution(trace, None, alpha, **options)
    return evolution.follow(evolution.panels(), most)


def is_above(curve):
    return curve.ksd[-1] > curve.upper[-1]


def test_arviz_0_is_pointed_to_plot_trajectory(schools, monkeypatch):
    if not IS_OLDER:
        monkeypatch.setattr(az, "__version__", "0.23.4")
    with pytest.raises(az_nksd.NKSDError, match=r"ArviZ 1.*plot_trajectory\(.*var_names=\.\.\.\)"):
        az_nksd.plot_ksd_evolution(schools)


@newer
def test_a_panel_is_the_trajectory_of_its_element(schools):
    collection = az_nksd.plot_ksd_evolution(schools, alpha=STRICT)
    assert isinstance(collection, az.PlotCollection)
    place = {"school": "Lawrence"}
    expected = az_nksd.trajectory(schools, var_names="theta", coords=place, alpha=STRICT)
    expected = expected.sel(t=slice(10, None))
    line = collection.get_viz("ksd", "theta", place, chain=1)
    np.testing.assert_allclose(line.get_data(), [expected["t"], expected["ksd"][1]])
    pooled = expected.sel(row="pooled")
    np.testing.assert_allclose(
        collection.get_viz("pooled", "theta", place).get_ydata(), pooled["ksd"]
    )
    band = collection.get_viz("pooled_band", "theta", place).get_paths()[0].get_extents()
    np.testing.assert_allclose([band.y0, band.y1], [pooled["lower"].min(), pooled["upper"].max()])
    marks = collection.get_viz("above", "theta", place).get_offsets()
    np.testing.assert_allclose(marks[:, 1], expected["ksd"].sel(t=200))
    assert collection.get_viz("above", "mu") is None
    collection.get_viz("figure").canvas.draw()
    assert titles(collection)[:3] == ["mu", "theta\nChoate", "theta\n" + r"\$a_{\$ <b>&"]


@newer
def test_arvizs_conventions(schools):
    collection = az_nksd.plot_ksd_evolution(
        schools,
        var_names="the",
        filter_vars="like",
        coords={"school": ["Lawrence"], "draw": slice(100, None)},
        labeller=az.labels.MapLabeller({"theta": r"$\theta$"}),
        visuals={
            "band": False,
            "legend": False,
            "pooled": {"color": "red"},
            "xlabel": {"text": "n"},
        },
        aes_by_visuals={"ksd": ["linestyle"]},
    )
    [ax] = collection.get_viz("figure").axes
    assert (ax.get_title(), ax.get_xlabel()) == ("$\\theta$\nLawrence", "n")
    assert not {"band", "legend"} & set(collection.viz.children)
    first, second, pooled = ax.lines
    assert first.get_color() == second.get_color()
    assert first.get_linestyle() != second.get_linestyle()
    assert (pooled.get_color(), pooled.get_xdata()[-1]) == ("red", 100)


@newer
def test_the_axes_are_labelled_at_the_left_and_at_the_foot_of_each_column(schools):
    axes = az_nksd.plot_ksd_evolution(schools, col_wrap=3).get_viz("figure").axes[:4]
    assert [bool(ax.get_ylabel()) for ax in axes] == [True, False, False, True]
    assert [bool(ax.get_xlabel()) for ax in axes] == [False, True, True, True]
    assert [bool(ax.get_xticklabels()) for ax in axes] == [False, True, True, True]


@newer
def test_a_variable_can_have_one_panel(schools):
    collection = az_nksd.plot_ksd_evolution(schools, cols=["__variable__"])
    assert titles(collection) == ["mu", "theta\n(elements together)"]
    expected = az_nksd.trajectory(schools, var_names="theta")["ksd"][-1, -1]
    assert collection.get_viz("pooled", "theta").get_ydata()[-1] == pytest.approx(expected)


@newer
def test_a_given_collection_chooses_the_panels(schools):
    data = schools["posterior"].to_dataset()[["theta"]].sel(school=["Lawrence", "Choate"])
    given = az.PlotCollection.grid(data, rows=["__variable__", "school"], cols=["chain"])
    assert az_nksd.plot_ksd_evolution(schools, plot_collection=given, alpha=STRICT) is given
    for school, is_marked in [("Lawrence", True), ("Choate", False)]:
        assert len(given.get_target("theta", {"school": school, "chain": 1}).lines) == 2
        assert bool(given.get_viz("above", "theta", school=school, chain=1)) == is_marked
    with pytest.raises(az_nksd.NKSDError, match="none for the free variables that were chosen: mu"):
        az_nksd.plot_ksd_evolution(schools, var_names="mu", plot_collection=given)
    with pytest.raises(az_nksd.NKSDError, match="drawn by matplotlib, not by bokeh"):
        az_nksd.plot_ksd_evolution(schools, plot_collection=given, backend="bokeh")
    with pytest.raises(az_nksd.NKSDError, match="drop col_wrap"):
        az_nksd.plot_ksd_evolution(schools, plot_collection=given, col_wrap=2)


@newer
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"visuals": {"bands": False}}, "A key of visuals must be one of"),
        ({"visuals": ["band"]}, "visuals must be a dict"),
        ({"backend": "svg"}, "backend must be one of"),
        ({"plot_collection": "ax"}, "must be a PlotCollection"),
        ({"alpha": 2}, "alpha"),
        ({"var_names": "tau"}, "does not match the free variables"),
        ({"coords": {"draw": [0, 1]}}, "at least 4 draws"),
    ],
)
def test_bad_input_is_named(options, message, schools):
    with pytest.raises(az_nksd.NKSDError, match=message):
        az_nksd.plot_ksd_evolution(schools, **options)
    assert not plt.get_fignums()


@newer
def test_several_traces_are_pointed_to_plot_compare(schools):
    with pytest.raises(az_nksd.NKSDError, match="takes one trace.*plot_compare"):
        az_nksd.plot_ksd_evolution({"first": schools, "second": schools})


@newer
@pytest.mark.slow
def test_beside_a_trace_and_a_rank_plot_with_every_kind_of_variable(on_numpy, rng):
    import pymc as pm

    with pm.Model(coords={"part": ["a", "b"]}) as model:
        pm.Deterministic("variance", pm.HalfNormal("sigma") ** 2)
        pm.Dirichlet("w", [2, 2], dims="part")
    sigma = abs(rng.normal(size=(2, 100)))
    draws = {"sigma": sigma, "variance": sigma**2, "w": rng.dirichlet([2, 2], sigma.shape)}
    trace = az.from_dict({"posterior": draws}, dims={"w": ["part"]}, coords={"part": ["a", "b"]})
    plots = [
        (az.plot_trace, {}),
        (az_nksd.plot_ksd_evolution, {"model": model}),
        (az.plot_rank, {}),
    ]
    collection = az.combine_plots(trace, plots)
    traces, ours, _ = np.reshape(collection.get_viz("figure").axes, (4, 3)).T
    assert [ax.get_title() for ax in ours] == [
        "sigma",
        "variance\n(no score, so no KSD)",
        "w\na\n(elements together)",
        "w\nb\n(elements together)",
    ]
    assert [len(ax.lines[0].get_xdata()) > 0 for ax in ours] == [True, False, True, True]
    assert ours[0].lines[1].get_color() == traces[0].lines[1].get_color()
    assert titles(az_nksd.plot_ksd_evolution(trace, model)) == ["sigma", "w\n(elements together)"]


@newer
@pytest.mark.slow
@pytest.mark.parametrize("backend", ["bokeh", "plotly"])
def test_the_other_backends_draw_the_same_curve_and_keep_names_as_text(backend, schools):
    pytest.importorskip(backend)
    place = {"school": SCHOOLS[1]}
    options = {"var_names": "theta", "coords": place}
    collection = az_nksd.plot_ksd_evolution(schools, backend=backend, **options)
    line = collection.get_viz("pooled", "theta", place)
    last = line.y[-1] if backend == "plotly" else line.data_source.data["y"][-1]
    assert last == pytest.approx(az_nksd.trajectory(schools, **options)["ksd"][-1, -1])
    expected = {"bokeh": "theta\n$a_{$ <b>&", "plotly": "theta<br>&#36;a_{&#36; &lt;b&gt;&amp;"}
    assert collection.get_viz("title", "theta", place).text == expected[backend]
    plots = [(az.plot_trace, {}), (az_nksd.plot_ksd_evolution, {})]
    combined = az.combine_plots(schools, plots, backend=backend, **options)
    assert "pooled_plot_ksd_evolution_01" in combined.viz.children


@newer
def test_over_the_limit_the_worst_are_shown_and_that_is_said(rng):
    x = rng.normal(size=(2, 300, 6, 10))
    x[..., 4, 7] += 0.5
    x[..., 1, 2] *= 2
    x[1, :, 5, 5] = 0.3
    with az.rc_context({"plot.max_subplots": 3}):
        collection = az_nksd.plot_ksd_evolution(normal_trace(x))
    frozen, *wrong = titles(collection)
    assert frozen == "x\n5, 5\n(chain[1]: frozen)"
    assert set(wrong) == {"x\n4, 7", "x\n1, 2"}
    assert collection.get_viz("figure").get_suptitle().startswith("The worst 3 of 60 panels")


@newer
@pytest.mark.parametrize(
    ("shape", "title", "lines"),
    [
        ((1, 200), "x", 1),
        ((200, 5), "x", 1),
        ((2, 5), "x\n(too few effective draws for a\nband)", 3),
    ],
)
def test_one_chain_and_short_chains(shape, title, lines, rng):
    x = rng.normal(size=shape)
    trace = az_nksd.from_arrays({"x": x}, {"x": -x})
    [ax] = az_nksd.plot_ksd_evolution(trace).get_viz("figure").axes
    assert (ax.get_title(), len(ax.lines)) == (title, lines)


@newer
def test_repeated_labels_get_a_panel_each(rng):
    x = rng.normal(size=(2, 200, 2))
    trace = tree(x=x)
    trace["posterior"] = trace["posterior"].to_dataset().assign_coords(x_dim_0=["a", "a"])
    model = gaussian(2).model()
    assert titles(az_nksd.plot_ksd_evolution(trace, model)) == ["x\na", "x\na"]


@newer
@pytest.mark.slow
def test_bambis_centred_intercept_is_labelled_as_such(on_numpy, rng):
    collection = az_nksd.plot_ksd_evolution(*cases.from_bambi(rng), var_names=["level", "x"])
    level, slope = titles(collection)
    assert level.startswith("level\n(centred")
    assert "centred" not in slope


def test_lazy_scores_are_computed_once_for_all_panels(rng):
    from dask.callbacks import Callback

    trace = tree(x=rng.normal(size=(2, 200, 5))).chunk(chain=1)
    evolution = Evolution(trace, gaussian(5).model(), 0.01)
    computations = []
    with Callback(start=computations.append):
        assert len(evolution.follow(evolution.panels())) == 5
    assert len(computations) == 1


def test_panels_that_are_loaded_in_turns_are_the_same(rng, monkeypatch):
    trace = normal_trace(rng.normal(size=(2, 100, 5)))
    together = [own.pooled.ksd for own in followed(trace)]
    monkeypatch.setattr(panel_curves, "LOADED_ELEMENTS", 400)
    np.testing.assert_allclose([own.pooled.ksd for own in followed(trace)], together)


def test_weighted_draws_are_followed_as_by_trajectory(rng):
    x = rng.normal(0, 1.3, size=(2, 400, 2))
    logs = (x**2).sum(axis=2) * (1 / 1.3**2 - 1) / 2
    expected = az_nksd.trajectory(normal_trace(x), log_weights=logs, coords={"x_dim_0": [1]})
    _, second = followed(normal_trace(x), log_weights=logs)
    np.testing.assert_allclose(second.pooled.ksd, expected["ksd"].sel(row="pooled"))


@pytest.mark.study
@pytest.mark.ci_on_newer
def test_correct_elements_seldom_end_above_the_band_and_a_shifted_one_does(rng):
    x = autoregressive(rng, (4, 1000, 230), 0.5)
    x[..., :60] += 0.2
    panels = followed(normal_trace(x))
    assert_rate_at_least([is_above(own.pooled) for own in panels[:60]], 0.95)
    marks = [is_above(curve) for own in panels[60:] for curve in own.chains.values()]
    assert_rate_at_most(marks, 0.005, catches=0.03)


def test_a_wrong_element_raises_those_that_depend_on_it_directly(rng):
    """The first and the last element are correlated only through the second."""
    target = correlated_gaussian(0.8 ** abs(np.subtract.outer(range(3), range(3))))
    x = target.from_normal(rng.normal(size=(4, 500, 3))) + np.array([0.3, 0, 0])
    panels = followed(az_nksd.from_arrays(x, target.score(x)), alpha=STRICT)
    assert [is_above(own.pooled) for own in panels] == [True, True, False]
