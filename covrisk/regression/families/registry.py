"""Severity families by name: the built-in ones, registered ones and entry points."""

from importlib.metadata import entry_points
from typing import TypeVar

from covrisk.errors import CovriskError, check_choice, unknown
from covrisk.regression.families import gamma, gpd, log_scale
from covrisk.regression.families.base import Family, check_family
from covrisk.regression.links import LINKS

FamilyLike = str | Family | type[Family]
_Given = TypeVar("_Given", bound=FamilyLike)

ENTRY_POINT_GROUP = "covrisk.families"
BUILT_IN: dict[str, Family] = {
    family.name: family()
    for family in (
        gpd.GPDFamily,
        log_scale.LogNormalFamily,
        gamma.LogGammaFamily,
        log_scale.LogLogisticFamily,
        log_scale.BurrFamily,
        log_scale.WeibullFamily,
        gamma.GammaFamily,
        log_scale.ExponentialFamily,
        log_scale.LomaxFamily,
        log_scale.LogTFamily,
    )
}
_registered: dict[str, Family] = {}
_RESERVED = ("family", "threshold", "treatment", "links")


def register_family(family: _Given) -> _Given:
    """Make a `Family` available by its name, to `Severity` and to `load`.

    Takes the class or an instance and returns it, so it also serves as a class decorator.

    Parameters
    ----------
    family : Family, or a subclass
        Its `name` is what `Severity` then knows it by.
    """
    instance = find_family(family)
    if instance.name in BUILT_IN:
        raise CovriskError(f"{instance.name!r} is a built-in family. Choose another name.")
    _registered[instance.name] = instance
    return family


def find_family(family: FamilyLike) -> Family:
    """The family that a name, class or instance stands for."""
    if isinstance(family, str):
        known = BUILT_IN | _registered
        if family in known:
            return known[family]
        offered = {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}
        if family not in offered:
            raise unknown("severity family", family, [*known, *offered])
        family = offered[family].load()
    instance = family() if isinstance(family, type) and issubclass(family, Family) else family
    if not isinstance(instance, Family):
        raise CovriskError(f"A family is a name or a covrisk.Family; got {family!r}.")
    check_family(instance)
    for parameter, link in instance.links.items():
        check_choice(f"link for {parameter}", link, LINKS)
        if parameter in _RESERVED:
            raise CovriskError(f"A family's parameter cannot be called {parameter!r}. Rename it.")
    return instance
