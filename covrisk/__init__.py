"""Operational-risk losses that depend on covariates: frequency, severity, capital and intervals."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without numpy and pandas.
_PUBLIC = {
    "analysis.attribution": ["attribution"],
    "analysis.backtest": ["backtest"],
    "analysis.bootstrap": ["Bootstrap", "bootstrap"],
    "analysis.crosscheck": ["cross_check"],
    "analysis.describe": ["describe", "count_matrix"],
    "analysis.effects": ["partial_effects"],
    "analysis.firm": ["Firm"],
    "analysis.goodness": ["goodness_of_fit"],
    "analysis.influence": ["influence"],
    "analysis.pivot": ["pivot_scenarios"],
    "analysis.rce": ["reduced_bias"],
    "analysis.residuals": ["residuals", "qq_table", "dispersion"],
    "analysis.response": ["response_curve", "reverse_stress"],
    "analysis.screening": ["screen_kris"],
    "analysis.selection": ["compare", "likelihood_ratio", "search_df"],
    "analysis.sensitivity": ["sensitivity", "stress"],
    "analysis.shifts": ["Shift"],
    "analysis.thresholds": ["mean_excess", "recommend_threshold"],
    "analysis.treatments": ["compare_treatments"],
    "analysis.unseen": ["unseen_losses"],
    "capital.basel": ["basic_indicator", "standardised_charge"],
    "capital.compound": ["Compound"],
    "capital.dependence": ["Copula"],
    "capital.portfolio": ["Portfolio"],
    "capital.scenarios": ["scenario"],
    "data.loss_data": ["LossData"],
    "data.simulated": ["simulate_bank"],
    "data.tables": ["read_table"],
    "distributions.base": ["Distribution"],
    "distributions.burr": ["Burr", "LogLogistic"],
    "distributions.counts": ["NegativeBinomial", "Poisson"],
    "distributions.empirical": ["Empirical"],
    "distributions.gamma": ["Gamma", "LogGamma"],
    "distributions.gpd": ["GPD", "Exponential", "Lomax"],
    "distributions.lognormal": ["LogNormal"],
    "distributions.logt": ["LogT"],
    "distributions.mixture": ["Mixture", "splice"],
    "distributions.weibull": ["Weibull"],
    "errors": ["CovriskError", "CovriskWarning"],
    "model.adapters": ["ExternalFrequency"],
    "model.fit": ["LossFit"],
    "model.loss_model": ["LossModel"],
    "model.saving": ["load"],
    "regression.families.base": ["Family"],
    "regression.families.registry": ["register_family"],
    "regression.frequency": ["Frequency", "FrequencyFit"],
    "regression.severity": ["Severity", "SeverityFit"],
    "regression.threshold": ["Quantile"],
    "report": ["plots"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from covrisk.analysis.attribution import attribution as attribution
    from covrisk.analysis.backtest import backtest as backtest
    from covrisk.analysis.bootstrap import Bootstrap as Bootstrap
    from covrisk.analysis.bootstrap import bootstrap as bootstrap
    from covrisk.analysis.crosscheck import cross_check as cross_check
    from covrisk.analysis.describe import count_matrix as count_matrix
    from covrisk.analysis.describe import describe as describe
    from covrisk.analysis.effects import partial_effects as partial_effects
    from covrisk.analysis.firm import Firm as Firm
    from covrisk.analysis.goodness import goodness_of_fit as goodness_of_fit
    from covrisk.analysis.influence import influence as influence
    from covrisk.analysis.pivot import pivot_scenarios as pivot_scenarios
    from covrisk.analysis.rce import reduced_bias as reduced_bias
    from covrisk.analysis.residuals import dispersion as dispersion
    from covrisk.analysis.residuals import qq_table as qq_table
    from covrisk.analysis.residuals import residuals as residuals
    from covrisk.analysis.response import response_curve as response_curve
    from covrisk.analysis.response import reverse_stress as reverse_stress
    from covrisk.analysis.screening import screen_kris as screen_kris
    from covrisk.analysis.selection import compare as compare
    from covrisk.analysis.selection import likelihood_ratio as likelihood_ratio
    from covrisk.analysis.selection import search_df as search_df
    from covrisk.analysis.sensitivity import sensitivity as sensitivity
    from covrisk.analysis.sensitivity import stress as stress
    from covrisk.analysis.shifts import Shift as Shift
    from covrisk.analysis.thresholds import mean_excess as mean_excess
    from covrisk.analysis.thresholds import recommend_threshold as recommend_threshold
    from covrisk.analysis.treatments import compare_treatments as compare_treatments
    from covrisk.analysis.unseen import unseen_losses as unseen_losses
    from covrisk.capital.basel import basic_indicator as basic_indicator
    from covrisk.capital.basel import standardised_charge as standardised_charge
    from covrisk.capital.compound import Compound as Compound
    from covrisk.capital.dependence import Copula as Copula
    from covrisk.capital.portfolio import Portfolio as Portfolio
    from covrisk.capital.scenarios import scenario as scenario
    from covrisk.data.loss_data import LossData as LossData
    from covrisk.data.simulated import simulate_bank as simulate_bank
    from covrisk.data.tables import read_table as read_table
    from covrisk.distributions.base import Distribution as Distribution
    from covrisk.distributions.burr import Burr as Burr
    from covrisk.distributions.burr import LogLogistic as LogLogistic
    from covrisk.distributions.counts import NegativeBinomial as NegativeBinomial
    from covrisk.distributions.counts import Poisson as Poisson
    from covrisk.distributions.empirical import Empirical as Empirical
    from covrisk.distributions.gamma import Gamma as Gamma
    from covrisk.distributions.gamma import LogGamma as LogGamma
    from covrisk.distributions.gpd import GPD as GPD
    from covrisk.distributions.gpd import Exponential as Exponential
    from covrisk.distributions.gpd import Lomax as Lomax
    from covrisk.distributions.lognormal import LogNormal as LogNormal
    from covrisk.distributions.logt import LogT as LogT
    from covrisk.distributions.mixture import Mixture as Mixture
    from covrisk.distributions.mixture import splice as splice
    from covrisk.distributions.weibull import Weibull as Weibull
    from covrisk.errors import CovriskError as CovriskError
    from covrisk.errors import CovriskWarning as CovriskWarning
    from covrisk.model.adapters import ExternalFrequency as ExternalFrequency
    from covrisk.model.fit import LossFit as LossFit
    from covrisk.model.loss_model import LossModel as LossModel
    from covrisk.model.saving import load as load
    from covrisk.regression.families.base import Family as Family
    from covrisk.regression.families.registry import register_family as register_family
    from covrisk.regression.frequency import Frequency as Frequency
    from covrisk.regression.frequency import FrequencyFit as FrequencyFit
    from covrisk.regression.severity import Severity as Severity
    from covrisk.regression.severity import SeverityFit as SeverityFit
    from covrisk.regression.threshold import Quantile as Quantile
    from covrisk.report import plots as plots


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'covrisk' has no attribute {name!r}")
    home = f"covrisk.{_HOMES[name]}"
    value = (
        import_module(f"{home}.plots") if name == "plots" else getattr(import_module(home), name)
    )
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
