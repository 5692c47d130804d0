"""The settings that the distributions with a variance equation share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pymc as pm

from volzoo.base.errors import check_choice
from volzoo.equations.base import UNCONDITIONAL
from volzoo.equations.mean import MeanEquation
from volzoo.equations.registry import variance_equation
from volzoo.families.shared.conditional_variance import ConditionalVariance
from volzoo.parameters import POSITIVE, Parameter


@dataclass(frozen=True, kw_only=True)
class OwnStart(ConditionalVariance):
    """With `given_start`, the first h is a parameter, so that it can be any tensor."""

    given_start: bool = False

    def parameters(self) -> Sequence[Parameter]:
        first = Parameter(
            "initial_variance", POSITIVE, pm.HalfNormal.dist(), "positive", 1, self.batch
        )
        return [*super().parameters(), *[first] * self.given_start]


def variance_settings(equation: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Take the orders out of a distribution's keywords. Stationarity is left to the priors."""
    equation = variance_equation(equation, given.pop("p", None), given.pop("q", None), False)
    named = isinstance(given.get("initial_variance"), str)
    if named:
        check_choice("initial_variance", given["initial_variance"], (UNCONDITIONAL,))
    return {
        "initial_variance": given.pop("initial_variance") if named else None,
        "mean": MeanEquation(constant=False),
        "variance": equation,
        "given_start": "initial_variance" in given,
    }
