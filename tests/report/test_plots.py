import io
from itertools import combinations

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import grouppanel as gp
from tests.common import GROUPED, fit, quietly
from tests.report.panels import LONG, known_groups, many_groups


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure.axes


def test_caterpillar_sorts_the_units(reference):
    _, slopes = drawn(reference.plot_units())
    expected = np.sort(reference.unit_params.x)
    np.testing.assert_allclose(slopes.lines[0].get_xdata(), expected)


@pytest.mark.parametrize("name", GROUPED)
def test_group_plots_show_the_estimates(name, data):
    res = fit(name, data.rename(columns={"x": "$a_^$"}), "y ~ d + (`$a_^$` | id)")
    figure, ax = pyplot.subplots()
    assert res.plot_groups("$a_^$", ax=ax) is figure
    bars = np.array(drawn(figure)[0].collections[0].get_segments())
    np.testing.assert_allclose(bars[:, :, 1], res.group_conf_int().xs("$a_^$", level=1))
    with pytest.raises(gp.PanelDataError, match="period effects"):
        res.plot_paths()

    res = fit(name, data, "y ~ x + (0 + C(year) | id)")
    (ax,) = drawn(res.plot_paths())
    np.testing.assert_allclose(
        [line.get_ydata() for line in ax.lines[:2]], res.group_params
    )
    (ax,) = drawn(res.plot_selection())
    assert ax.lines[-1].get_xdata()[0] == res.n_groups


def assert_legible(figure):
    """Check that no text leaves the figure, or touches another."""
    figure.draw_without_rendering()
    texts = []
    for ax in figure.axes:
        texts += [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
        for axis in ax.xaxis, ax.yaxis:
            low, high = sorted(axis.get_view_interval())
            texts += [
                t.label1 for t in axis.get_major_ticks() if low <= t.get_loc() <= high
            ]
    for legend in figure.legends:
        texts += [legend.get_title(), *legend.get_texts()]
    boxes = [
        (text.get_text(), Text.get_window_extent(text))
        for text in texts
        if text.get_visible() and text.get_text()
    ]
    page = figure.bbox.padded(1)
    assert [name for name, box in boxes if page.count_contains(box.corners()) < 4] == []
    pairs = combinations(boxes, 2)
    assert [(a, b) for (a, p), (b, q) in pairs if p.padded(-1).overlaps(q)] == []
    pyplot.close(figure)


def looks(lines):
    """Return what tells lines apart in greyscale."""
    return {
        (line.get_marker(), line.get_fillstyle(), line.get_linestyle())
        for line in lines
    }


@pytest.mark.parametrize("n_groups", [2, 20, 200])
def test_text_is_legible_with_any_number_of_groups(n_groups):
    res = known_groups(n_groups)
    assert_legible(res.plot_groups())
    assert_legible(res.plot_units())
    assert_legible(res.plot_membership())
    assert_legible(res.plot_margeff(LONG, "w", by="group", values=[-1, 1]))
    assert_legible(known_groups(n_groups, paths=True).plot_paths())


def test_groups_of_one_unit_are_marked_and_counted():
    res = known_groups(200)
    figure, values = res.plot_groups(LONG), res.group_params[LONG]
    points, marked = figure.axes[0].lines[:2]
    np.testing.assert_allclose(points.get_ydata(), np.sort(values))
    alone = res.group_sizes == 1
    np.testing.assert_array_equal(marked.get_xdata(), np.sort(values.rank()[alone]))
    (key,) = figure.legends[0].get_texts()
    assert key.get_text() == f"No interval: {alone.sum()} groups of one unit"


def test_paths_differ_in_more_than_colour():
    (ax,) = known_groups(20, paths=True).plot_paths().axes
    assert len(looks(ax.lines[:6])) == 6
    assert len({text.get_text() for text in ax.texts}) == 20


def test_a_leaping_search_has_plain_ticks():
    with quietly():
        model = gp.GFE.from_formula("y ~ w + (1 | id)", many_groups(40))
        res = model.fit(method="two-step", xi=0.01, n_jobs=1)
    figure = res.plot_selection()
    (ax,) = drawn(figure)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), res.selection.loss.sort_index())
    assert {"1", "2", "5", "10"} <= {text.get_text() for text in ax.get_xticklabels()}
    assert_legible(figure)


def test_membership_stacks_the_probabilities(data):
    res = fit("GRE", data, "y ~ x + (0 + d | id)")
    (ax,) = res.plot_membership().axes
    steps = [patch.get_data() for patch in ax.patches]
    heights = np.array([step.values - step.baseline for step in steps]).T
    np.testing.assert_allclose(
        np.sort(heights, 0), np.sort(res.group_probs, 0), atol=1e-12
    )
    assert (np.diff(heights.argmax(axis=1)) >= 0).all()
    assert len({patch.get_hatch() for patch in ax.patches}) == res.n_groups

    res = known_groups(20)
    image = res.plot_membership().axes[0].images[0].get_array()
    np.testing.assert_allclose(image.sum(axis=1), res.group_sizes)


def test_margins_are_those_of_get_margeff(data):
    res = fit("GFE", data, "y ~ x * w + I(w**2) + sector * w + (1 + x | id)")
    line = res.plot_margeff("w").axes[0].lines[0]
    grid = np.linspace(data.w.min(), data.w.max(), 25)
    np.testing.assert_allclose(line.get_xdata(), grid)
    expected = res.get_margeff({"w": grid}, variables="w")
    np.testing.assert_allclose(line.get_ydata(), expected.params)

    figure, ax = pyplot.subplots()
    assert res.plot_margeff("x", "w", 0.1, ax, values=[3, 1], by="group") is figure
    expected = res.get_margeff({"w": [1, 3]}, variables="x", by="group")
    for group in range(2):
        values = expected.params.xs(group, level="group")
        np.testing.assert_allclose(ax.lines[group].get_ydata(), values)
        band = np.unique(ax.collections[group].get_paths()[0].vertices[:, 1])
        limits = expected.conf_int(0.1).xs(group, level="group")
        np.testing.assert_allclose(band, np.unique(limits))

    assert len(res.plot_margeff("sector", "w", values=[1, 2]).axes) == 2
    expected = res.get_margeff({"sector": ["farm", "mill", "shop"]}, variables="w")
    line = res.plot_margeff("w", "sector").axes[0].lines[0]
    np.testing.assert_allclose(line.get_xdata(), expected.params)
    for arguments, message in [
        (["sector"], "over="),
        (["age"], "no variable"),
        ([["x", "w"]], "one variable"),
    ]:
        with pytest.raises(gp.PanelDataError, match=message):
            res.plot_margeff(*arguments)


def test_comparison_draws_each_fit(data):
    fits = [fit("GFE", data), fit("MixedCoefREML", data, "y ~ x + w + (1 | id)")]
    table = gp.compare(fits, ["$A", LONG], terms=["x", "w"], labels={"x": LONG})
    figure = table.plot(alpha=0.1)
    bars = np.array(figure.axes[0].collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(bars, [res.conf_int(0.1).loc["x"] for res in fits])
    assert_legible(figure)
    assert_legible(table.plot(same_scale=True))

    figure, ax = pyplot.subplots()
    assert table.plot(ax=ax) is figure and len(looks(ax.lines[:2])) == 2
    for line, res in zip(ax.lines, fits, strict=False):
        np.testing.assert_allclose(line.get_xdata(), res.params.reindex(["x", "w"]))
    with pytest.raises(gp.PanelDataError, match="no coefficient 'd'"):
        table.plot("d")
