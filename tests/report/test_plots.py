import base64
import inspect
import io
import re
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
import seaborn
from matplotlib import pyplot
from matplotlib.text import Text

import bayesfish as bf

pytestmark = pytest.mark.filterwarnings("error")


def line(ax, name):
    return next(line for line in ax.lines if line.get_label().strip() == str(name))


def legend(figure):
    return [text.get_text().strip() for text in figure.legends[0].get_texts()]


def assert_nothing_is_cut_off(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=figure.dpi)
    texts = [text for box in figure.legends for text in box.findobj(Text)]
    for ax in figure.axes:
        texts += [ax.xaxis.label, ax.yaxis.label, *ax.texts]
    for text in filter(Text.get_text, texts):
        box = text.get_window_extent()
        assert figure.bbox.padded(1).contains(*box.min), text
        assert figure.bbox.padded(1).contains(*box.max), text


@pytest.mark.slow
def test_series_draws_the_fits_own_numbers_and_the_truth(aged, aged_fit):
    figure = bf.plot.series(aged_fit, truth=aged)
    table = aged_fit.series()
    for ax, name in zip(figure.axes, ("ssb", "fbar", "recruits", "catch"), strict=True):
        rows = table[table["quantity"] == name]
        assert line(ax, "Median").get_xydata() == pytest.approx(rows[["year", "estimate"]].values)
        assert line(ax, "Truth").get_ydata() == pytest.approx(aged.truth[name].values)
        edge = ax.collections[0].get_paths()[0].vertices[:, 1]
        assert (edge.min(), edge.max()) == pytest.approx((rows["lower"].min(), rows["upper"].max()))
    assert [ax.get_ylabel() for ax in figure.axes[:2]] == ["SSB (t)", "Fbar (per year)"]


def test_a_fit_with_one_draw_gets_no_band_and_no_probability(xsa_fit):
    assert not any(ax.collections for ax in bf.plot.series(xsa_fit).axes)
    assert not any("%" in name for name in legend(bf.plot.kobe(xsa_fit)))


def test_kobe_shares_are_those_of_the_draws(pooled_fit):
    # Moved to the corner of the quadrants, so that the draws fall in several.
    ratios = pooled_fit.posterior[["b_bmsy", "f_fmsy"]]
    moved = pooled_fit.posterior.assign(ratios / ratios.isel(year=-1, drop=True).median())
    last = moved.isel(year=-1)
    green = float(((last["b_bmsy"] >= 1) & (last["f_fmsy"] <= 1)).mean())
    assert 0.01 < green < 0.99
    assert f"Green: {green:.0%}" in legend(bf.plot.kobe(replace(pooled_fit, posterior=moved)))


def test_the_rule_on_the_kobe_plot_bends_where_it_was_told_to(pooled_fit):
    rule = bf.HockeyStick(ftarget="0.6 fmsy", btrigger="0.9 bmsy", blim="0.3 bmsy", fmin=0)
    x, y = line(bf.plot.kobe(pooled_fit, rule={"mine": rule}).axes[0], "mine").get_data()
    assert y == pytest.approx(np.interp(x, [0.3, 0.9], [0, 0.6]), abs=1e-9)


def test_the_production_curve_peaks_at_msy(pooled_fit):
    x, y = line(bf.plot.production_curve(pooled_fit).axes[0], "Production, 90% interval").get_data()
    r, capacity = pooled_fit.best["r"].item(), pooled_fit.best["K"].item()
    assert y == pytest.approx(r * x * (1 - x / capacity))


def test_recruits_are_paired_with_the_ssb_that_spawned_them():
    stock = bf.simulate_stock(seed=2, years=21, ages=6, first_age=3).stock
    fit = bf.XSA().optimize(stock, seed=1)
    ax = bf.plot.stock_recruit(fit).axes[0]
    points = np.vstack([p.get_xydata() for p in ax.lines if p.get_label().startswith("Spawned")])
    assert points[:, 0] == pytest.approx(fit.best["ssb"].values[:-3])
    assert points[:, 1] == pytest.approx(fit.best["recruits"].values[3:])


def test_cohort_curves_and_consistency_follow_diagonals(aged):
    numbers = aged.stock["catch_numbers"]
    curves = bf.plot.cohorts(aged.stock).axes[0].collections[0].get_segments()
    cohort = [[1985 + i, numbers.sel(year=1985 + i, age=1 + i).item()] for i in range(4)]
    assert any(np.array_equal(curve, cohort) for curve in curves)

    index = aged.stock.indices[0]
    young, old = bf.plot.consistency(aged.stock, index.name).axes[0].lines[0].get_data()
    assert young == pytest.approx(np.log(index.values.sel(age=1).values[:-1]))
    assert old == pytest.approx(np.log(index.values.sel(age=2).values[1:]))


def test_trajectories_show_each_procedures_own_futures(evaluation):
    figure = bf.plot.trajectories(evaluation, ["biomass"], single=2)
    for ax, name in zip(figure.axes, evaluation.procedures, strict=True):
        futures = evaluation.data["biomass"].sel(procedure=name).squeeze()
        median = line(ax, "Median, 90% interval").get_ydata()[-len(evaluation.years) :]
        assert np.asarray(median) == pytest.approx(futures.median("iteration").values)
        assert line(ax, "Single futures").get_ydata() == pytest.approx(futures[0].values)


def test_trace_finds_one_element_by_its_label(aged_fit):
    ax = bf.plot.trace(aged_fit, ["f[1990, 3]"]).axes[0]
    chain = aged_fit.posterior["f"].sel(year=1990, age=3, chain=1).values
    steps, values = line(ax, "Chain 2").get_data()
    assert values == pytest.approx(chain[steps.astype(int)])


@pytest.mark.parametrize("name", ["trace", "rank", "autocorrelation", "pairs", "energy"])
def test_the_sampler_plots_fit_their_frames(aged_fit, name):
    assert_nothing_is_cut_off(getattr(bf.plot, name)(aged_fit))


def test_a_profile_over_two_parameters_marks_its_lowest_point(pooled_fit):
    table = bf.diagnose.profile(pooled_fit, ("r", "K"), points=5)
    best = table.loc[table.query("component == 'total'")["nll"].idxmin()]
    marked = line(bf.plot.profile(table).axes[0], "Lowest").get_xydata()
    assert marked.tolist() == [[best["r"], best["K"]]]


@pytest.mark.slow
@pytest.mark.parametrize(("years", "ages", "indices"), [(12, 3, 1), (150, 40, 10)])
def test_the_data_plots_hold_the_smallest_and_the_largest_stocks(years, ages, indices):
    stock = bf.simulate_stock(seed=1, years=years, ages=ages, indices=indices).stock
    for name in ("catch", "indices", "at_age", "cohorts", "consistency", "biology"):
        assert_nothing_is_cut_off(getattr(bf.plot, name)(stock))


def test_names_stay_plain_text(aged):
    figure = bf.plot.indices(aged.stock)
    assert legend(figure) == [index.name for index in aged.stock.indices]
    assert_nothing_is_cut_off(figure)


def test_a_plot_takes_the_users_settings_and_changes_none(pooled_fit):
    with matplotlib.rc_context({"font.size": 14, "axes.facecolor": "beige"}):
        before, figures = dict(matplotlib.rcParams), pyplot.get_fignums()
        figure = bf.plot.kobe(pooled_fit)
        assert dict(matplotlib.rcParams) == before
        assert pyplot.get_fignums() == figures
    assert figure.axes[0].xaxis.label.get_size() == 14
    assert figure.axes[0].get_facecolor() == matplotlib.colors.to_rgba("beige")
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", bf.plot.__all__)
def test_every_plot_explains_itself_and_refuses_the_wrong_thing(name):
    draw = getattr(bf.plot, name)
    assert inspect.getdoc(draw)
    with pytest.raises(bf.InputError, match="but was given a str"):
        draw("fit.nc")


def test_a_plot_that_does_not_apply_says_why(pooled, pooled_fit, aged_fit):
    for draw, value, words in (
        (bf.plot.selectivity, pooled_fit, "a fit with ages"),
        (bf.plot.production_curve, aged_fit, "of a production model"),
        (bf.plot.trace, pooled_fit, "no chains"),
        (bf.plot.cohorts, pooled.stock, "has no ages"),
        (bf.plot.retrospective, pooled_fit.series(), "no column 'peel'"),
    ):
        with pytest.raises(bf.InputError, match=words):
            draw(value)
    with pytest.raises(bf.InputError, match="Did you mean 'ssb'"):
        bf.plot.series(aged_fit, ["SSB"])


def test_plots_of_one_panel_follow_a_theme_on_the_users_axes(pooled, pooled_fit):
    with matplotlib.rc_context():
        seaborn.set_theme(style="darkgrid")
        figure = matplotlib.figure.Figure()
        a, b, c, d = figure.subplots(2, 2).flat
        assert bf.plot.kobe(pooled_fit, ax=a) is bf.plot.catch(pooled.stock, ax=b) is figure
        bf.plot.production_curve(pooled_fit, ax=c)
        bf.plot.series(pooled_fit, "biomass", ax=d)
        assert line(d, "Estimate").get_color() == seaborn.color_palette().as_hex()[0]
        assert "#0072b2" in "".join(
            base64.b64decode(text).decode()
            for text in re.findall(r'base64,([^"]+)"', bf.report(pooled.stock).html)
        )
    assert len(figure.axes) == 4 and all(ax.has_data() for ax in figure.axes)
    with pytest.raises(bf.InputError, match="has 4 panels"):
        bf.plot.series(pooled_fit, ax=a)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "kobe",
        "series",
        "selectivity",
        "catchability",
        "stock_recruit",
        "equilibrium",
        "process_deviations",
        "fitted",
        "residuals",
        "trace",
    ],
)
def test_a_plot_takes_several_fits_by_name_and_a_subfigure(aged_fit, name):
    figure = matplotlib.figure.Figure(figsize=(9, 16))
    part = figure.subfigures(2)[1]
    assert getattr(bf.plot, name)({"one": aged_fit, "two": aged_fit}, figure=part) is figure
    texts = {text.get_text().partition(":")[0].partition(",")[0] for text in part.findobj(Text)}
    assert {"one", "two"} <= texts
