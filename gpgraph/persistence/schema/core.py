"""Transforms, covariates and draws, which all families share."""

from gpgraph import transforms
from gpgraph.data.covariates import Categorical, CovariateEncoder, Numeric
from gpgraph.inference import Draws
from gpgraph.persistence.records import Record

# The keys that every fit has.
FIT = {"graph": "graph", "seed": "seed", "solver": "solver", "approximations": "approximations"}

ENTRIES = [
    Record("draws", Draws, samples="samples", diverging="diverging"),
    Record("affine", transforms.Affine, centre="centre", scale="scale"),
    Record("box-cox", transforms.Power, power="power", shift="shift", unit="unit", lowest="lowest"),
    Record("yeo-johnson", transforms.YeoJohnson, power="power", centre="centre", unit="unit"),
    Record("sinh-arcsinh", transforms.SinhArcsinh, skew="skew", tail="tail"),
    Record("chain", transforms.Chain, first="first", second="second"),
    Record("numeric covariate", Numeric, name="name", centre="centre", scale="scale", gaps="has_gaps"),
    Record("categorical covariate", Categorical, name="name", levels="levels", gaps="has_gaps", shares="shares"),
    Record("covariates", CovariateEncoder, covariates="covariates", gaps="allows_gaps"),
]
