"""The names of `jaxeco.models`. Take CATALOGUE from here, where every model has been listed in it."""

from jaxeco.core.formulas.responses import (
    beddington_deangelis,
    holling_i,
    holling_ii,
    holling_iii,
    ratio_dependent,
)
from jaxeco.models.catalogue.classic_delays import hutchinson, nicholson_blowflies
from jaxeco.models.catalogue.classic_maps import (
    beverton_holt,
    flour_beetle_lpa,
    gompertz,
    nicholson_bailey,
    ricker,
    stochastic_blowflies,
)
from jaxeco.models.catalogue.delayed_scavenger import delayed_scavenger
from jaxeco.models.catalogue.discrete_scavenger import discrete_scavenger
from jaxeco.models.catalogue.entries import CATALOGUE as CATALOGUE
from jaxeco.models.catalogue.food_chains import hastings_powell, lotka_volterra, rosenzweig_macarthur
from jaxeco.models.catalogue.growth import competition, generalised_lotka_volterra, logistic, theta_logistic
from jaxeco.models.catalogue.holling_scavenger import holling_scavenger, holling_scavenger_params
from jaxeco.models.catalogue.intraguild_predation import intraguild_predation
from jaxeco.models.catalogue.refuge_alternative_prey import refuge_alternative_prey
from jaxeco.models.catalogue.structured import gompertz_community, metapopulation, stage_matrix

lotka_volterra_competition = competition

__all__ = [
    "beddington_deangelis",
    "beverton_holt",
    "competition",
    "delayed_scavenger",
    "discrete_scavenger",
    "flour_beetle_lpa",
    "generalised_lotka_volterra",
    "gompertz",
    "gompertz_community",
    "hastings_powell",
    "holling_i",
    "holling_ii",
    "holling_iii",
    "holling_scavenger",
    "holling_scavenger_params",
    "hutchinson",
    "intraguild_predation",
    "logistic",
    "lotka_volterra",
    "lotka_volterra_competition",
    "metapopulation",
    "nicholson_bailey",
    "nicholson_blowflies",
    "ratio_dependent",
    "refuge_alternative_prey",
    "ricker",
    "rosenzweig_macarthur",
    "stage_matrix",
    "stochastic_blowflies",
    "theta_logistic",
]
