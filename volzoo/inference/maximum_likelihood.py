"""Find the parameters that make the data most likely."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from volzoo.errors import ConvergenceWarning, InputError, check_choice, listed, warn, whole_number
from volzoo.families.family import warn_if_approximate
from volzoo.families.fit import fit_at
from volzoo.families.specification import Specification, is_as_built, specification_of
from volzoo.inference.estimate import MLResult
from volzoo.inference.likelihood import Likelihood
from volzoo.inference.optimisers import (
    Ascent,
    Curvature,
    climb,
    differenced_hessian,
    direction_at,
    quasi_newton,
)
from volzoo.inference.points import suggested_points

_METHODS = ("auto", "bhhh", "scoring")
_CANDIDATES_PER_START = 6
# Squared distances to the optimum, in standard errors: at a smooth top, and at a kink.
_SMOOTH, _KINK = 1e-7, 1e-2


def _curvature(likelihood: Likelihood, method: str) -> Curvature:
    if method == "auto":
        return differenced_hessian(likelihood.evaluate, likelihood.box)
    matrix = likelihood.outer_product if method == "bhhh" else likelihood.expected_information
    return lambda point, gradient: matrix(point)


def starting_points(
    likelihood: Likelihood, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return the suggested or declared starts, and the likeliest of some points scattered around."""
    space = likelihood.space
    noise = rng.standard_normal((_CANDIDATES_PER_START * count, space.size))
    scattered = likelihood.box.clip(
        space.constrain(space.unconstrain(space.start) + space.spread * noise)
    )
    values = np.nan_to_num(likelihood.evaluate(scattered)[0], nan=-np.inf)
    suggested = suggested_points(likelihood.family, likelihood.specification) or [space.start]
    return [*suggested, *scattered[np.argsort(-values)]][:count]


def _past_kinks(likelihood: Likelihood, ascent: Ascent) -> Ascent:
    """Go on from where Newton's method stalled, and judge the result by the scores' spread."""
    further = quasi_newton(
        likelihood.evaluate, ascent.point, likelihood.units(ascent.point), likelihood.box
    )
    if further.value > ascent.value:
        ascent = further._replace(iterations=ascent.iterations + further.iterations)
    gradient, matrix = likelihood.evaluate(ascent.point)[1], likelihood.outer_product(ascent.point)
    if not np.isfinite(matrix).all():
        return ascent._replace(remaining=np.inf)
    return ascent._replace(
        remaining=gradient @ direction_at(ascent.point, gradient, matrix, likelihood.box)
    )


def maximise(likelihood: Likelihood, starts: list[np.ndarray], method: str = "auto") -> Ascent:
    """Search from each start and return the best end."""
    curvature, ends = _curvature(likelihood, method), list[Ascent]()

    def visited(point: np.ndarray) -> bool:
        tops = (end.point for end in ends if end.remaining < _SMOOTH)
        return any((np.abs(point - top) < 0.01 * np.abs(top) + 1e-3).all() for top in tops)

    for start in starts:
        ends.append(climb(likelihood.evaluate, curvature, start, likelihood.box, visited))
    best = max(ends, key=lambda end: end.value + 1e-6 * (end.remaining < _SMOOTH))
    if method == "auto" and best.remaining >= _SMOOTH and np.isfinite(best.value):
        return _past_kinks(likelihood, best)
    return best


def _search(
    specification: Specification,
    chosen: dict[str, int],
    method: str,
    count: int,
    initial: Mapping[str, Any] | None,
    rng: np.random.Generator,
) -> MLResult:
    likelihood = Likelihood(specification)
    if not likelihood.space.size:
        raise InputError("priors fixes every parameter, so there is nothing to estimate.")
    points = starting_points(likelihood, count, rng)
    if initial is not None:
        values = likelihood.space.ordered(fit_at(specification, initial).draws)
        points[0] = likelihood.space.point_of(*values, *specification.statistics.values())[0][0]
    best = maximise(likelihood, points, method)
    if not np.isfinite(best.value):
        raise InputError("The likelihood is not finite at any start. Check the data and priors.")
    converged, message = bool(best.remaining < _KINK), "Converged."
    if not converged:
        message = (
            f"Maximum likelihood did not converge: after {best.iterations} iterations the top is "
            f"still about {np.sqrt(best.remaining):.2g} standard errors away. Try more starts, "
            "another method or a smaller model."
        )
    if approximation := specification.family.approximation:
        message += f" The likelihood is approximate: it comes from {approximation}."
    if chosen:
        message += f" BIC chose {chosen}."
    return MLResult(
        best.value, converged, message, best.iterations, specification, best.point, chosen
    )


def fit_ml(
    model: pm.Model,
    method: str = "auto",
    *,
    starts: int | None = None,
    initial: Mapping[str, Any] | None = None,
    random_seed: Any = 0,
) -> MLResult:
    """Maximise Σₜ log p(yₜ | past, θ) over the allowed region, boundary included.

    Priors play no part, except that a number in `priors` fixes its parameter. A search that does
    not converge gives a `ConvergenceWarning`, and ``converged=False``. An order or a delay
    that the model would sample is chosen by BIC, and stands in `params` as a coordinate.

    Parameters
    ----------
    model : pymc.Model
        From one of the zoo's factories.
    method : {"auto", "bhhh", "scoring"}
        Each steps along M⁻¹ × gradient, with the step rule of Berndt, Hall, Hall and Hausman. M is
        minus the Hessian for "auto", which goes on with L-BFGS-B at a kink; the outer product of
        the scores for "bhhh"; and the expected information for "scoring".
    starts : int, optional
        The number of searches: by default 3, and more for families with many local optima.
    initial : dict, optional
        Parameter values from which the first search starts.
    random_seed : int or Generator
        Scatters the further starts.

    Returns
    -------
    MLResult

    Examples
    --------
    >>> result = vz.fit_ml(vz.garch(returns, dist="t"))
    >>> result.converged, result.params["beta"].round(2).item()
    (True, 0.82)
    """
    specification = specification_of(model)
    check_choice("method", method, _METHODS)
    if not is_as_built(model):
        raise InputError("model has variables added after its factory, which fit_ml would ignore.")
    family, rng = specification.family, np.random.default_rng(random_seed)
    count = family.searches if starts is None else whole_number("starts", starts, 1)
    if initial is not None and family.space.discrete:
        raise InputError(f"initial needs a model with a fixed {listed(family.space.discrete)}.")
    results = [
        _search(
            Specification(option, specification.data) if chosen else specification,
            chosen,
            method,
            count,
            initial,
            rng,
        )
        for chosen, option in family.alternatives()
    ]
    result = min(results, key=lambda result: result.bic)
    if not result.converged:
        warn(result.message, ConvergenceWarning)
    warn_if_approximate(family, "fit_ml")
    result._as_fit().warn_of_cautions()
    return result
