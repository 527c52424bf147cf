"""Three small units that the tests of totals share."""

import covrisk as cr

UNITS = {
    "a": cr.Compound(cr.Poisson(4), cr.GPD(0.3, 10)),
    "b": cr.Compound(cr.NegativeBinomial(2, 3), cr.LogNormal(2.5, 1.1)),
    "c": cr.Compound(cr.Poisson(0.3), cr.GPD(0.2, 40, 20)),
}
