import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import arviz_nksd as az_nksd
from tests.helpers import STRICT, normal_trace

PLOTS = {
    "trajectory": az_nksd.plot_trajectory,
    "reverse": lambda trace, **options: az_nksd.plot_trajectory(trace, reverse=True, **options),
    "test": az_nksd.plot_test,
    "parameters": az_nksd.plot_parameters,
    "compare": lambda trace, **options: az_nksd.plot_compare({"$a_{$ <b>": trace}, **options),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("shape", [(1, 400, 2), (32, 200, 2), (2, 200, 1000)])
def test_labels_stay_text_inside_the_figure_and_apart(name, shape, rng):
    x = rng.normal(0.3, 1, shape)
    trace = az_nksd.from_arrays({r"$\bad{$": x}, {r"$\bad{$": -x}).map_over_datasets(
        lambda d: d.assign_coords(chain=[f"$^_{i}$" for i in range(shape[0])]) if d else d
    )
    ax = PLOTS[name](trace)
    ax.figure.canvas.draw()
    for text in (ax.xaxis.label, *ax.get_legend().findobj(Text)):
        assert all(
            ax.figure.bbox.contains(*corner) for corner in text.get_window_extent().corners()
        )
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert len(ax.get_legend().get_texts()) <= 10


@pytest.mark.parametrize("name", PLOTS)
def test_given_axes_the_active_style_and_a_broken_chain(name, rng):
    x = rng.normal(size=(3, 300, 2))
    x[1, 5] = np.nan
    with plt.style.context("dark_background"):
        before = dict(plt.rcParams)
        ax = plt.subplots()[1]
        assert PLOTS[name](normal_trace(x), ax=ax) is ax
        assert dict(plt.rcParams) == before
        assert "black" not in {line.get_color() for line in ax.lines}
    assert len(plt.get_fignums()) == 1
    assert name == "parameters" or "non-finite draws" in ax.texts[0].get_text()
    with pytest.raises(az_nksd.NKSDError, match="ax must be"):
        PLOTS[name](normal_trace(x), ax=[ax])


def test_trajectory_draws_the_result_with_a_line_style_for_each_chain(rng):
    result = az_nksd.trajectory(normal_trace(rng.normal(size=(4, 300, 2))))
    ax = az_nksd.plot_trajectory(result)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    for line in ax.lines:
        curve = result.sel(row=line.get_label())
        np.testing.assert_array_equal(line.get_data(), [curve["n_draws"], curve["ksd"]])
    assert len({str(line._unscaled_dash_pattern) for line in ax.lines}) == 5
    with pytest.raises(az_nksd.NKSDError, match="already a result"):
        az_nksd.plot_trajectory(result, reverse=True)


def test_the_limit_in_plot_test_separates_the_verdicts(rng):
    x = rng.normal(size=(12, 300, 2)) + np.linspace(0, 0.4, 12)[:, None, None]
    ax = az_nksd.plot_test(normal_trace(x))
    beyond = {
        f"chain[{row:.0f}]" if row < 12 else "pooled"
        for points in ax.collections
        for value, row in points.get_offsets()
        if value > ax.lines[0].get_xdata()[0]
    }
    table = az_nksd.summary(normal_trace(x))
    assert beyond == set(table.index[table["verdict"] == "fail"])
    assert 1 < len(beyond) < 13


def test_plot_test_names_the_statistic_that_fired(rng):
    x = rng.normal(size=(3, 1000, 30))
    x[0, 5], x[2, :, 7] = np.nan, x[2, :, 7] + 0.25
    ax = az_nksd.plot_test(normal_trace(x), alpha=STRICT)
    named = {text.get_position()[1]: text.get_text() for text in ax.texts}
    assert 1 not in named
    assert "marginal" in named[2]
    assert "covariance" not in named[2]


def test_the_band_is_one_plain_shade(rng):
    ax = az_nksd.plot_trajectory(normal_trace(rng.normal(size=(4, 300, 2))))
    one, pooled = (band.get_paths()[0].get_extents() for band in ax.collections[:2])
    assert (one.x1, pooled.x0, pooled.x1) == (300, 300, 1200)
    assert not any(band.get_hatch() for band in ax.collections)


def test_parameters_shows_the_worst_first(rng):
    x = rng.normal(size=(2, 500, 30)) + (np.arange(30) == 17)
    ax = az_nksd.plot_parameters(az_nksd.parameters(normal_trace(x)), max_rows=5)
    assert ax.get_yticklabels()[0].get_text() == "x[17] *"
    assert "worst 5 of 30" in ax.get_xlabel()
