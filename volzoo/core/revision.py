"""Notice when an equation that the user wrote has been edited.

Compiled code, folders of results and saved fits know a class only by its name, which an edit
keeps. So a family with such a class also carries a digest of the graph that it builds.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from volzoo.base.components import foreign_classes
from volzoo.base.errors import DataWarning, listed, warn
from volzoo.core.family import Family
from volzoo.core.graphs import symbolic_series
from volzoo.core.protocols import LatentPaths, ask
from volzoo.parameters import ParameterSpace


def _digest(outputs: Sequence[Any]) -> str:
    names: dict[Any, str] = {}

    def name(variable: Any) -> str:
        if isinstance(variable, Constant):
            return str(np.asarray(variable.data).tolist())
        return names.setdefault(variable, f"{variable.type} {len(names)}")

    for node in toposort(outputs):
        inner = getattr(node.op, "step", None) or getattr(node.op, "fgraph", None)
        parts = [str(node.op), _digest(inner.outputs) if inner else "", *map(name, node.inputs)]
        digest = hashlib.sha256(" ".join(parts).encode()).hexdigest()
        names |= {x: f"{digest} {i}" for i, x in enumerate(node.outputs)}
    return hashlib.sha256(" ".join(map(name, outputs)).encode()).hexdigest()[:16]


def _digest_of(family: Family) -> str:
    # The space is made anew, since the one kept for this family may predate the edit.
    space = ParameterSpace(family.parameters(), (), family._statistic_shapes())
    (values, log_jacobian), given = (
        space.place(unconstrained=True),
        ask(family, LatentPaths).given_latents(),
    )
    likelihood = given.log_likelihood(space.known(values), symbolic_series(given))
    return _digest([pt.as_tensor(x) for x in (likelihood, space.log_prior(values), log_jacobian)])


def with_revision(family: Family) -> Family:
    return replace(family, _revision=_digest_of(family)) if foreign_classes(family) else family


def _is_current(family: Family) -> bool:
    return not family._revision or family._revision == _digest_of(family)


def warn_if_edited(family: Family) -> None:
    if not _is_current(family):
        warn(
            f"{listed(foreign_classes(family))} builds other equations now than when this result was "
            "fitted, so the draws may not belong to it. "
            "Fit again, unless the only change is a new version of PyTensor.",
            DataWarning,
        )
