"""Short fits, and ways into the sampler below the public classes."""

import warnings

import numpy as np

import grouppanel as gp
from grouppanel.quasibayes.solver.chains import Sampler
from grouppanel.quasibayes.solver.coordinates import fit_coordinates
from grouppanel.quasibayes.solver.starts import find_starts

SLOPES = "y ~ 0 + x1 + x2 + (0 + x1 + x2 | id)"


def quick(formula, data, assumed=None, **options):
    """Fit with chains too short to converge, for checks that do not need them to."""
    short = {"n_groups": 3, "learning_rate": 0.5, "draws": 60, "burn": 30, "thin": 1}
    model = gp.QuasiBayesGrouped.from_formula(formula, data, **assumed or {})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains have not", gp.ConvergenceWarning)
        return model.fit(**short | {"chains": 2, "n_jobs": 1} | options)


def sampler_of(results):
    design, assumptions = results.model._design, results.model._assumptions
    coordinates = fit_coordinates(design, assumptions.family)
    return Sampler.of(design, assumptions, results._fit.options, coordinates)


def start_and_rate(sampler):
    """Return a good start with equal shares, and a working rate that suits it."""
    (start,), rate = find_starts(sampler, 1, np.random.default_rng(0))
    return start._replace(shares=np.ones(len(start.shares))), rate


def working_products(results):
    """Return each unit's Z'Z and Z'y in the chains' coordinates, from balanced rows."""
    design, whitening = results.model._design, sampler_of(results).coordinates.whitening
    columns = np.column_stack([design.Z, design.y]) @ whitening.inverse_root
    columns = columns.reshape(design.n_units, -1, columns.shape[1])
    products = columns.transpose(0, 2, 1) @ columns
    return products[:, :-1, :-1].copy(), products[:, :-1, -1].copy()
