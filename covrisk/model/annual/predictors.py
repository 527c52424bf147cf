"""The linear predictors of annual loss, by name."""

from dataclasses import dataclass

from covrisk.arrays import Array


@dataclass(frozen=True)
class Predictors:
    """Predictors for some rows. Any leading axes hold draws, and the next holds the rows.

    Attributes
    ----------
    log_rate : array
        The expected number of losses above the threshold in a period.
    log_size : array or None
        The negative binomial size of that number; None for Poisson counts.
    log_body : array
        The number of losses in the body for each one above the threshold.
    severity : list of arrays
        One for each parameter of the family, with a last axis for the values of per-loss KRIs.
    """

    log_rate: Array
    log_size: Array | None
    log_body: Array
    severity: list[Array]

    @property
    def counts(self) -> list[Array]:
        """The count model's predictors, in its own order."""
        return [self.log_rate] if self.log_size is None else [self.log_rate, self.log_size]
