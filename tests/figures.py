"""Every number that a result gives, read through the public interface."""

import numpy as np
import pandas as pd

import grouppanel as gp

MEMBERS = """
    params bse pvalues nobs n_units llf aic bic icl scale
    cov_re cov_re_bse scale_bse df_denom
    n_groups groups group_sizes group_params group_bse group_probs selection
    params_uncorrected classification_loss classes group_prior
    learning_rate widening calibration n_groups_posterior diagnostics
    decomposition uncorrected_decomposition firm_effects group_workers
""".split()  # noqa: SIM905
# Errors that the delta method takes from numerical derivatives.
DIFFERENCED = {
    "nlcom.bse",
    "margeff.bse",
    "margeff_by_group.bse",
    "average_effect.bse",
    "posterior_average.bse",
}


def _f_test(res, hypotheses):
    test = res.f_test(hypotheses)
    return np.array([np.squeeze(test.fvalue), test.pvalue, test.df_num], dtype=float)


def _test_of_equal_groups(res):
    term = res.group_params.columns[-1]
    return _f_test(res, f"{term}[0] = {term}[1]")


def _as_new_units(res, rows):
    return pd.DataFrame(rows).assign(**{res.unit_params.index.name: -1})


def _curved(coef):
    return {"curved": np.tanh(coef.sum(axis=1) / 4)}


def _of_a_draw(coefficients, groups):
    return {
        "spread": coefficients[groups, 0].std(),
        "first unit": coefficients[groups[0], -1],
    }


# Each takes a result, and some rows of its panel.
READERS = {
    **{name: lambda res, _, name=name: getattr(res, name) for name in MEMBERS},
    "conf_int": lambda res, _: res.conf_int(0.1),
    "cov_params": lambda res, _: res.cov_params(),
    "f_test": lambda res, _: _f_test(res, np.eye(len(res.params))[-2:]),
    "f_test_of_groups": lambda res, _: _test_of_equal_groups(res),
    "nlcom": lambda res, _: res.nlcom(lambda b: b[:1].sum() * np.exp(b[-1:].sum())),
    "unit_params": lambda res, _: res.unit_params[:2],
    "unit_params_sd": lambda res, _: res.unit_params.std(),
    "unit_bse": lambda res, _: res.unit_bse[:2],
    "resid": lambda res, _: res.resid[:3],
    "resid_sd": lambda res, _: res.resid.std(),
    "predict": lambda res, rows: res.predict(rows),
    "predict_linear": lambda res, rows: res.predict(rows, which="linear"),
    "predict_new": lambda res, rows: res.predict(_as_new_units(res, rows)),
    "predict_interval": lambda res, rows: res.predict_interval(rows),
    "margeff": lambda res, _: res.get_margeff(),
    "margeff_by_group": lambda res, _: res.get_margeff(by="group"),
    "group_conf_int": lambda res, _: res.group_conf_int(0.1),
    "group_cov": lambda res, _: pd.concat(res.group_cov),
    "average_effect": lambda res, _: res.average_effect(_curved, n_jobs=1),
    "posterior_average": lambda res, _: res.posterior_average(_curved, draws=32),
    "posterior_density": lambda res, _: res.posterior_density(grid=np.arange(-2, 5)),
    "persistence": lambda res, _: res.persistence([0.25, 0.75]),
    "coclustering": lambda res, _: res.coclustering(res.groups.index[:8]),
    "posterior": lambda res, _: res.posterior(_of_a_draw),
}


def read(res, rows, names):
    """Return these figures by name. Estimates give a second, with ".bse" added."""
    found = {}
    for name in dict.fromkeys(name.removesuffix(".bse") for name in names):
        with np.errstate(invalid="ignore"):  # some fits have infinite effects
            value = READERS[name](res, rows)
        if isinstance(value, gp.Estimates):
            found |= {name: value.params, f"{name}.bse": value.bse}
        elif value is not None:
            found[name] = value
    return found


def read_all(res, rows):
    """Return the figures that the result's class has, and that apply to its model."""
    found = {}
    for name in READERS:
        try:
            found |= read(res, rows, [name])
        except gp.PanelDataError:
            pass
        except AttributeError as error:
            if error.obj is not res or hasattr(type(res), error.name):
                raise
    return found


def numbers(figure):
    return np.asarray(figure, dtype=float).ravel()


def labels(figure):
    """Return the labels of each axis as text; an array or a number has none."""
    return [list(map(str, axis)) for axis in getattr(figure, "axes", [])]
