"""Any result as a tree that netCDF can hold, and back."""

import json
from typing import Any

import numpy as np
import xarray as xr

from volzoo.core.fit import recorded_specification, write_specification
from volzoo.inference.estimate import MLResult

_ATTRIBUTE = "volzoo_maximum_likelihood"


def as_tree(result: xr.DataTree | MLResult) -> xr.DataTree:
    """Return a sample as it is, and an estimate as a posterior of one draw."""
    if isinstance(result, xr.DataTree):
        return result
    values = {name: np.asarray(x)[None, None] for name, x in result._values.items()}
    posterior = result._specification.label_parameters(values, ("chain", "draw"))
    tree = xr.DataTree.from_dict({"posterior": posterior.assign_coords(chain=[0], draw=[0])})
    write_specification(tree, result._specification)
    fields = {
        name: getattr(result, name) for name in ("loglik", "converged", "message", "iterations")
    }
    tree.attrs[_ATTRIBUTE] = json.dumps(
        fields | {"point": result._point.tolist(), "chosen": result._chosen}
    )
    return tree


def from_tree(tree: xr.DataTree) -> Any:
    if _ATTRIBUTE not in tree.attrs:
        return tree
    fields, specification = json.loads(tree.attrs[_ATTRIBUTE]), recorded_specification(tree)
    assert specification is not None
    point, chosen = np.array(fields.pop("point")), fields.pop("chosen")
    return MLResult(**fields, _specification=specification, _point=point, _chosen=chosen)
