import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import covrisk as cr
from covrisk.capital import lattice


@pytest.mark.parametrize("method", ["fft", "panjer"])
@pytest.mark.parametrize(
    ("mean", "size", "level"),
    [(0.05, np.inf, 0.99), (5, 2, 0.5), (30, np.inf, 0.9999), (1000, np.inf, 0.999)],
)
def test_exponential_losses_have_an_exact_answer(mean, size, level, method):
    n = np.arange(1, 2000)
    chances = (
        stats.poisson.pmf(n, mean)
        if np.isinf(size)
        else stats.nbinom.pmf(n, size, size / (size + mean))
    )
    var = optimize.brentq(lambda x: chances @ stats.gamma.sf(x, n) - (1 - level), 0, 1e4)
    found = cr.Compound(cr.NegativeBinomial(mean, size), cr.Exponential(1)).measures(level, method)
    assert found.var == pytest.approx(var, rel=1e-4)
    assert found.es == pytest.approx(
        chances @ (n * stats.gamma.sf(var, n + 1)) / (1 - level), rel=1e-4
    )


def test_a_batch_equals_its_cells():
    means, shapes, levels = np.array([[0.5], [40.0]]), np.array([0.1, 0.7, 1.4]), [0.99, 0.999]
    batch = cr.Compound(cr.Poisson(means), cr.GPD(shapes, 10, 5)).value_at_risk(levels)
    for (k, i, j), value in np.ndenumerate(batch):
        alone = cr.Compound(cr.Poisson(means[i, 0]), cr.GPD(shapes[j], 10, 5))
        assert_allclose(value, alone.value_at_risk(levels[k]), rtol=1e-9)


def adapted(guess, most_points):
    engine = lattice.engine_for(cr.Poisson([100.0]), cr.LogNormal([0.0], 2))
    return lattice.adapt(engine, np.array([guess]), np.exp([-100.0]), 0.999, most_points)[0]


@pytest.mark.parametrize("guess", [1e-3, 1e9])
def test_a_poor_guess_still_finds_the_published_quantile(guess):
    assert_allclose(adapted(guess, 2**22), 5853.06, rtol=1e-4)


def test_a_grid_that_is_too_small_warns():
    with pytest.warns(cr.CovriskWarning, match="reached 512 points"):
        adapted(6000.0, 512)


def test_a_quantile_out_of_reach_is_refused():
    with pytest.raises(cr.CovriskError, match="could not be placed"):
        adapted(1e-60, 2**22)
