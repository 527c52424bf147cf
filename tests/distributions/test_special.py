import mpmath
import pytest

import covrisk as cr


def student_tail(df, z):
    return mpmath.betainc(df / 2, 0.5, 0, df / (df + z * z), regularized=True) / 2


@pytest.mark.parametrize(
    ("dist", "x", "survival"),
    [
        (cr.Gamma(2.5, 1.0), 2000.0, lambda x: mpmath.gammainc(2.5, x, regularized=True)),
        (
            cr.LogGamma(25, 9.0),
            1e60,
            lambda x: mpmath.gammainc(25, 9 * mpmath.log(x), regularized=True),
        ),
        (cr.LogNormal(0, 1), 1e30, lambda x: mpmath.ncdf(-mpmath.log(x))),
        (cr.LogT(0, 0.1, 400), 1e20, lambda x: student_tail(mpmath.mpf(400), 10 * mpmath.log(x))),
        (cr.Weibull(0.5, 1), 1e8, lambda x: mpmath.exp(-mpmath.sqrt(x))),
        (cr.Burr(4, 3, 1), 1e90, lambda x: (1 + x**4) ** -3),
        (cr.LogLogistic(5, 1), 1e90, lambda x: 1 / (1 + x**5)),
        (cr.Lomax(8, 2), 1e90, lambda x: (1 + x / 2) ** -8),
        (cr.Exponential(2), 1e5, lambda x: mpmath.exp(-x / 2)),
    ],
)
def test_tails_are_accurate_past_underflow(dist, x, survival):
    expected = float(mpmath.log(survival(mpmath.mpf(x))))
    assert expected < -750
    assert dist.logsf(x) == pytest.approx(expected, rel=1e-10)
    assert dist.truncate(x).sf(dist.truncate(x).isf(0.3)) == pytest.approx(0.3, rel=1e-6)
