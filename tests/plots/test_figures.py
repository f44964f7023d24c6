"""What the figures show, read back from their artists."""

import functools
import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import date2num
from pytest import approx

import jaxepi as je
from jaxepi.plots.analysis import draw_analysis
from jaxepi.plots.figure import panels
from jaxepi.plots.fit import draw_fit
from jaxepi.plots.simulation import draw_simulation
from jaxepi.plots.stability import draw_stability
from jaxepi.plots.sweep import draw_sweep
from tests.support import ROOT, model

FORMAT_1 = ROOT / "tests/fixtures/format1"
# I is a geometric Brownian motion: its exponents are a - s^2 / 2 almost surely, and 2 a + s^2 in mean square.
GROWTH = """
infected = ["I"]
compartments = { I = 100 }
parameters = { a = 0.1, s = 0.8, idle = 1 }
flows."$growth^$" = { to = "I", rate = "a * I", noise = "s * I" }
"""
DECAY = """
compartments = { I = 100 }
parameters = { k = 0.1 }
flows.recovery = { from = "I", rate = "k * I" }
"""
OBSERVED = [*range(1, 6), 9, *range(13, 18), *range(23, 28)]
"""Of the other days, those up to 12 have an empty row, and the later ones no row."""


def day(number):
    return date2num(np.datetime64("2024-01-01") + number)


def in_groups(number):
    names = [f"_{index} $" for index in range(number)]
    text = DECAY.replace("100", str(list(range(1, number + 1))))
    return je.simulate(model(f"groups = {{ names = {names} }}{text}"), until=10, dt=0.1)


def fitted():
    days = np.array([*range(1, 18), *range(23, 28)])
    values = np.where(np.isin(days, OBSERVED), 100 * np.exp(-0.1 * days) + (-1) ** days / 10, np.nan)
    with tempfile.TemporaryDirectory() as folder:
        table = pandas.DataFrame({"date": np.datetime64("2024-01-01") + days, "ill": values})
        table.to_csv(path := Path(folder, "ill.csv"), index=False)
        return je.fit(model(DECAY), path, observe={"ill": "I"}, start="2024-01-01", starts=1)


def checked():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "m.toml").write_text(GROWTH)
        Path(folder, "c.toml").write_text("""
            model = "m.toml"
            ranges = { idle = [0, 2], s = [0, 1], a = [-1, 1] }
            claims.fades = { then = "root(disease_free) < 0.5" }
        """)
        return je.check(Path(folder, "c.toml"), samples=16)


RESULTS = {
    "simulate": lambda: je.simulate(
        model(GROWTH), until=1, dt=0.05, paths=64, keep=2, totals="$growth^$", passage="I < 90", outcome=["final(I)"]
    ),
    "few groups": lambda: in_groups(3),
    "many groups": lambda: in_groups(9),
    "stability": lambda: je.stability(model(GROWTH), paths=256, until=10, dt=0.1),
    "analyze": lambda: je.analyze(model(GROWTH), threshold={"a": (-1, 1.1)}),
    "sweep": lambda: je.sweep(model(DECAY), {"k": [0.1, 1, 10]}),
    "map": lambda: je.sweep(model(DECAY), {"k": [0.1, 1, 10], "I": [1, 2]}),
    "outcomes": lambda: je.sweep(model(DECAY), {"k": [0.1, 0.2]}, until=1, dt=0.1, outcome=["final(I)"]),
    "sensitivity": lambda: je.sweep(
        model(DECAY), {"k": (0.1, 1), "I": (1, 2)}, until=1, dt=0.1, outcome=["final(I)"], sensitivity=True, samples=64
    ),
    "fit": fitted,
    "forecast": lambda: je.forecast(result("fit"), ahead=5, paths=100, scenarios={"a long name " * 12: {"k": 0.2}}),
    "check": checked,
}


@functools.cache
def result(kind):
    return RESULTS[kind]()


@functools.cache
def figure_of(kind):
    return result(kind).plot()


def labelled(axes, start):
    return [
        artist for artist in (*axes.lines, *axes.collections, *axes.patches) if artist.get_label().startswith(start)
    ]


def misplaced_legends(figure):
    """Those that touch a panel with its labels or another legend, or that leave the figure."""
    FigureCanvasAgg(figure).draw()
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    boxes = [legend.get_window_extent() for legend in legends]
    taken = [axes.get_tightbbox(bbox_extra_artists=[]) for axes in figure.axes]
    return [
        box
        for box in boxes
        if box.count_overlaps([*taken, *boxes]) > 1 or not all(figure.bbox.contains(*end) for end in box.get_points())
    ]


@pytest.mark.parametrize("kind", RESULTS)
def test_no_legend_covers_a_panel(kind):
    assert not misplaced_legends(figure_of(kind))


def test_a_legend_inside_its_panel_would_be_noticed():
    figure, (axes,) = panels(1, "")
    axes.plot([0, 1], label="line")
    axes.legend()
    assert misplaced_legends(figure)


def test_a_fit_has_dates_and_no_band_across_days_that_were_not_observed():
    bands = labelled(figure_of("fit").axes[0], "95%")
    spans = [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for band in bands for path in band.get_paths()]
    assert sorted(spans) == [(day(first), day(last)) for first, last in ((1, 5), (9, 9), (13, 17), (23, 27))]


def test_a_forecast_shows_the_fitted_curve_and_where_it_starts(tmp_path):
    result("fit").save(tmp_path / "fit.nc")
    from_the_file = je.forecast(model(DECAY), fitted=tmp_path / "fit.nc", ahead=5, paths=100).plot()
    for (axes,) in (figure_of("forecast").axes, from_the_file.axes):
        when, values = np.vstack([line.get_xydata() for line in labelled(axes, "fit")]).T
        assert values == approx(100 * np.exp(-0.1 * (when - day(0))), rel=0.01)
        assert (when[0], when[-1]) == (day(1), day(27))
        assert labelled(axes, "the forecast starts")[0].get_xydata()[0, 0] == day(27)


def test_a_few_groups_are_lines_and_many_a_heat_map():
    lines = figure_of("few groups").axes[1].lines
    assert [line.get_ydata()[-1] for line in lines] == approx(np.arange(1, 4) / np.e)
    assert [text.get_text() for text in lines[0].axes.get_legend().get_texts()] == [rf" _{i} \$" for i in range(3)]
    (mesh,) = figure_of("many groups").axes[1].collections
    assert np.asarray(mesh.get_array())[:, -1] == approx(np.arange(1, 10) / np.e)


def test_totals_passages_and_outcomes_are_drawn_when_asked_for():
    _, total, passage, outcome = figure_of("simulate").axes
    assert total.lines[0].get_ydata() == approx(result("simulate").mean["I"] - 100)
    assert passage.lines[0].get_ydata()[-1] == np.isfinite(result("simulate").passage).mean()
    assert sum(bar.get_height() for bar in outcome.patches) == 64


def test_many_observed_columns_are_heat_maps_and_a_posterior_is_drawn():
    data = result("fit").to_xarray()
    copies = [data.assign_coords(column=("row", [f"ill {index}"] * data.sizes["row"])) for index in range(9)]
    data = xarray.concat(copies, "row", data_vars="minimal")
    draws = np.linspace(0.09, 0.11, 200).reshape(1, 2, 100)
    figure = draw_fit(data.assign(samples=(("quantity", "chain", "draw"), draws)).assign_coords(quantity=["k"]))
    observed, *_, posterior = figure.axes[:4]
    assert sum(mesh.get_array().size for mesh in observed.collections) == 9 * len(OBSERVED)
    assert [line.get_xdata()[0] for line in posterior.lines] == approx([0.0905, 0.1095, 0.1], rel=0.005)
    assert not misplaced_legends(figure)


def test_the_paths_of_stability_run_beside_its_almost_sure_rate():
    axes = figure_of("stability").axes[0]
    *paths, typical, square = (np.log(y[-1] / y[0]) / t[-1] for t, y in (line.get_data() for line in axes.lines))
    assert (axes.get_yscale(), typical, square) == ("log", approx(-0.22, abs=0.02), approx(0.84 / 2, abs=0.02))
    error = 0.8 / np.sqrt(axes.lines[0].get_xdata()[-1] * len(paths))
    assert np.mean(paths) == approx(-0.22, abs=4 * error)


def test_a_counterexample_is_cut_along_the_value_that_matters():
    (axes,) = figure_of("check").axes
    a, root = labelled(axes, "root")[0].get_data()
    (fails,) = labelled(axes, "claim fails")
    assert (axes.get_xlabel(), root) == ("a", approx(a))
    assert (fails.get_x(), fails.get_x() + fails.get_width()) == approx((0.5, 1), abs=0.1)


@pytest.mark.parametrize("kind", ["stability", "analyze"])
def test_a_pickled_result_draws_the_same(kind):
    lines = pickle.loads(pickle.dumps(result(kind))).plot().axes[0].lines
    np.testing.assert_equal(*([line.get_xydata() for line in own] for own in (lines, figure_of(kind).axes[0].lines)))


def test_a_saved_analysis_holds_its_diagram(tmp_path):
    result("analyze").save(tmp_path / "a.nc")
    (axes, *_) = draw_analysis(xarray.load_dataset(tmp_path / "a.nc")).axes
    assert labelled(axes, "stable")[0].get_xdata()[[0, -1]] == approx([-1, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "draw"),
    {
        "simulate": draw_simulation,
        "stability": draw_stability,
        "analyze": draw_analysis,
        "sweep": draw_sweep,
        "fit": draw_fit,
    }.items(),
)
def test_the_files_of_the_release_can_be_drawn(kind, draw):
    figure = draw(xarray.load_dataset(FORMAT_1 / f"{kind}.nc"))
    assert figure.axes[0].has_data()
    assert not misplaced_legends(figure)
