import numpy as np
import pytest

import covrisk as cr


def test_scenarios_have_their_typical_loss_and_worst_case():
    x = np.linspace(5e3, 2e4, 15_001)
    assert x[cr.scenario(1e4, 2e6, 3).severity.pdf(x).argmax()] == 1e4
    for options in ({"family": "loglogistic"}, {"typical_is": "median"}):
        assert cr.scenario(1e4, 2e6, 3, **options).severity.median() == pytest.approx(1e4)
    for family in ("lognormal", "loglogistic"):
        assert cr.scenario(1e4, 2e6, 3, family, worst_level=0.98).severity.ppf(
            0.98
        ) == pytest.approx(2e6)
    with pytest.raises(cr.CovriskError, match="typical < worst"):
        cr.scenario(5, 4, 1)
