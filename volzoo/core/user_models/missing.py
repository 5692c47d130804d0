"""Put together again a variable that PyMC has split into its observed and its missing values."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import extract_obs_data
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import AdvancedSubtensor

from volzoo.base.errors import InputError
from volzoo.core.pymc_form import shape_now
from volzoo.native.interpreter import interpret

_SUFFIX = "_observed"
# Beside a variable with so many times its values, another only holds a few first values.
_FAR_LONGER = 10


def whole_name(model: pm.Model, observed: Variable) -> str:
    """Return the name that the user gave."""
    name = observed.name.removesuffix(_SUFFIX)
    return name if f"{name}_unobserved" in model.named_vars else observed.name


def observed_series(model: pm.Model) -> list[str]:
    """Name the observed variables, except any that are as short as a recursion's first values."""
    sizes = {
        whole_name(model, x): np.prod(shape_now(model.rvs_to_values[x])) for x in model.observed_RVs
    }
    return [name for name, size in sizes.items() if _FAR_LONGER * size > max(sizes.values())]


def whole_variable(model: pm.Model, observed: Variable) -> tuple[Variable, np.ndarray]:
    """Return the variable over all periods, and its values, with NaN for any that are missing."""
    values = np.asarray(extract_obs_data(model.rvs_to_values[observed]), dtype=float)
    if (name := whole_name(model, observed)) == observed.name:
        return observed, values
    op, joined = observed.owner.op, model[name]
    while len(joined.owner.inputs) == 1:
        joined = joined.owner.inputs[0]
    if not isinstance(op, RandomVariable) or op.ndim_supp:
        raise InputError(
            f"{name} has missing values inside a series or a vector.", "Drop those periods."
        )
    y = np.full(shape_now(joined), np.nan)
    y[tuple(interpret(joined.owner.inputs[2:], {}))] = values
    parameters = []
    for x in op.dist_params(observed.owner):
        picked = x.owner is not None and isinstance(x.owner.op, AdvancedSubtensor)
        parameters.append(x.owner.inputs[0] if picked and x.type.shape != (1,) else x)
    whole = op.make_node(observed.owner.inputs[0], pt.constant(y.shape), *parameters).outputs[1]
    whole.name = name
    return whole, y
