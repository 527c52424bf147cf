"""The error and warning classes, and helpers that phrase their messages."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from typing import SupportsFloat, SupportsIndex


class CovriskError(ValueError):
    """A refusal: the message says what is wrong and what to do."""


class CovriskWarning(UserWarning):
    """A result was produced, with a caveat that its reader should know."""


def warn(message: str) -> None:
    """Issue a `CovriskWarning` that points at the caller's line outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("covrisk."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, CovriskWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items as text, and how many more there are."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def unknown(kind: str, name: object, known: Iterable[object]) -> CovriskError:
    """The error for a name that does not exist, with the nearest one that does."""
    by_folded = {str(item).casefold(): str(item) for item in known}
    if not by_folded:
        return CovriskError(f"Unknown {kind} {name!r}: there are none.")
    nearest = difflib.get_close_matches(str(name)[:200].casefold(), list(by_folded), 1, 0.0)[0]
    return CovriskError(
        f"Unknown {kind} {name!r}. The nearest is {by_folded[nearest]!r}. "
        f"Known: {listing(by_folded.values(), 12)}."
    )


def check_choice(kind: str, name: object, known: Iterable[object]) -> None:
    """Refuse `name` unless it is one of `known`."""
    options = list(known)
    if name not in options:
        raise unknown(kind, name, options)


def check_probability(name: str, value: object) -> float:
    """`value` as a number strictly between 0 and 1."""
    try:
        number = float(value if isinstance(value, SupportsFloat | str) else "nan")
    except (TypeError, ValueError):
        number = float("nan")
    if not 0 < number < 1:
        raise CovriskError(
            f"{name} must lie strictly between 0 and 1 (write 99.9% as 0.999); got {value!r}."
        )
    return number


def check_count(name: str, value: object, least: int, most: int) -> int:
    """`value` as a whole number within its limits."""
    if isinstance(value, SupportsIndex) and type(value) is not bool and least <= int(value) <= most:
        return int(value)
    raise CovriskError(
        f"{name} must be a whole number from {least:,} to the limit of {most:,}; got {value!r}."
    )
