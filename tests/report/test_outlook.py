import numpy as np
import pytest
from numpy.testing import assert_allclose

import covrisk as cr
from tests.support import register


def test_a_parameter_is_drawn_with_its_band(boot):
    table = boot.parameters().query("line == 'Retail Banking'")
    axes = cr.plots.parameters(table, "beta").axes[0]
    assert_allclose(axes.lines[0].get_ydata(), table["beta"])
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == table["beta_upper"].max()


def test_losses_and_counts_are_the_datas():
    losses = register(np.arange(1, 21))
    sizes, counts = cr.plots.losses(cr.LossData(losses)).axes
    assert sorted(sizes.lines[0].get_ydata()) == sorted(losses["loss"])
    assert [bar.get_height() for bar in counts.patches] == list(range(1, 21))


def test_a_years_loss_has_its_marks():
    annual = cr.Compound(cr.Poisson(20), cr.LogNormal(0, 1))
    axes = cr.plots.annual_loss(annual, 0.99).axes[0]
    expected = 20 * np.exp(0.5), annual.value_at_risk(0.99), annual.expected_shortfall(0.99)
    assert_allclose([line.get_xdata()[0] for line in axes.lines], expected, rtol=1e-3)
    assert axes.patches[0].get_data().values.sum() == pytest.approx(100, abs=0.1)
