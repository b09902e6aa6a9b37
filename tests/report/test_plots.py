import io

import numpy as np
import pytest
from matplotlib import pyplot

import grouppanel as gp
from tests.common import GROUPED, fit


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
        [line.get_ydata() for line in ax.lines], res.group_params
    )
    (ax,) = drawn(res.plot_selection())
    assert ax.lines[-1].get_xdata()[0] == res.n_groups
