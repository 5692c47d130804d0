"""The log-likelihood of any PyMC model, over the region that its priors allow."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from volzoo.base.errors import InputError, listed, warn
from volzoo.base.messages import Message, in_python
from volzoo.core.user_models.draws import draws_in
from volzoo.inference.likelihood_terms import likelihood_terms
from volzoo.inference.ml.likelihood import CANDIDATES_PER_START, COLLAPSED, Likelihood
from volzoo.inference.ml.model_box import ModelBox
from volzoo.inference.ml.model_parts import Parts
from volzoo.inference.model_posterior import ModelPosterior
from volzoo.inference.model_report import ModelReport
from volzoo.inference.optimisers import Objective, differenced_hessian
from volzoo.inference.target import ModelTarget
from volzoo.native.compiler import Function
from volzoo.native.traced import UnsupportedGraphError
from volzoo.recursions.program import Program, by_pytensor

_PROBES, _NAME = 3, "the log-likelihood"
# Scores that are this near to collinear are so but for the error of their differences.
_COLLINEAR = 1e-7
# At a bound, a likelihood that still gains this much each time the distance shrinks by e has no top.
_UNBOUNDED_GAIN = 0.1
# In the coordinates' units: a distance to a bound, and one from zero.
_NEAR, _FAR_OUT = 1e-3, 10.0


def no_scores() -> InputError:
    return InputError(
        "This needs the log-likelihood of each period, and a term of this model is a sum over several.",
        'Use kind="hessian" and method="auto", or write the model with a term for each period.',
    )


def no_expected_information() -> InputError:
    return InputError(
        "The expected information needs a model from a factory.",
        'Use "hessian", "opg" or "sandwich" for standard errors, and the method "auto" or "bhhh".',
    )


def _with_gradient(posterior: ModelPosterior, total: Variable) -> Function:
    try:
        program = Program({_NAME: total}, posterior.example)
    except UnsupportedGraphError:
        return by_pytensor([total], posterior.coordinates, gradient=True)
    try:
        return program.native([_NAME], gradient=True)
    except UnsupportedGraphError:
        return program.by_pytensor([_NAME], gradient=True)


class ModelLikelihood(Likelihood):
    """The posterior's mode is the pilot: it gives the first start, and the coordinates' units."""

    def __init__(self, target: ModelTarget, parts: Parts) -> None:
        self.posterior, self.parts, self._points = target.posterior, parts, target.points
        terms = self.posterior.terms | likelihood_terms(self.posterior)
        if not self.posterior.model.free_RVs:
            raise InputError("The model has no parameter to estimate.", "Give one a prior.")
        # A corner may lead to a collapse onto repeated values, which would give useless units.
        if not len((modes := self._points.search(wide=False))[0]):
            raise InputError(
                "The model's density is not finite at any start.",
                "Check the data, and give the variables an initval at which it is.",
            )
        self._modes, pilot = modes[0], modes[0][0]
        self._terms = self.posterior.function_of(terms)
        # A prior or a Potential may rule out more than the transforms do.
        rest = pt.add(0.0, *(terms[name].sum() for name in parts.others))
        total = pt.add(0.0, *(terms[name].sum() for name in parts.likelihood))
        self._gradient = _with_gradient(
            self.posterior, total + pt.switch(pt.eq(rest, -np.inf), -np.inf, 0.0)
        ).bind()
        # Each coordinate's posterior standard deviation, were the others known.
        deviations = 1 / np.linalg.norm(np.linalg.inv(modes[1][0]), axis=0)
        self._count_periods(pilot)
        widths = deviations * np.sqrt(self.observations)
        with np.errstate(all="ignore"):
            used = self._used(self._probes(pilot, deviations), deviations, widths)
        self.coordinates = ModelBox(self._points, pilot, widths, used)
        self.box = self.coordinates.box

    def _count_periods(self, pilot: np.ndarray) -> None:
        terms, rows = self._terms(pilot[None]), self.parts.rows
        self.observations, self.has_scores = 0, True
        for name in self.parts.likelihood:
            term = np.atleast_1d(terms[name][0])
            # One term for a whole series, or a Potential's sum.
            summed = len(term) == 1 and rows.get(name) != 1
            self.has_scores &= not summed
            if name not in self.parts.companions:
                # A period that the model conditions on has a term of zero.
                counted = term.reshape(len(term), -1).any(axis=1).sum()
                self.observations += int(rows.get(name, 0) if summed else counted)

    def _probes(self, pilot: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """Return a few points near the pilot, which share no coincidence such as two equal regimes."""
        noise = np.random.default_rng(0).standard_normal((40, len(pilot)))
        points = pilot + deviations * noise * np.geomspace(0.5, 1e-3, len(noise))[:, None]
        return np.vstack([points[np.isfinite(self._gradient(points)[0])], pilot])[:_PROBES]

    def _by_period(self, free: np.ndarray) -> np.ndarray:
        """Return each period's log-likelihood. Terms of one length are of the same periods."""
        terms, by_length = self._terms(free), dict[int, Any]()
        for name in self.parts.likelihood:
            term = terms[name].reshape(len(free), (*terms[name].shape, 1)[1], -1).sum(axis=2)
            by_length[term.shape[1]] = by_length.get(term.shape[1], 0.0) + term
        return np.hstack(list(by_length.values()))

    def names_of(self, flags: np.ndarray) -> list[str]:
        """Name the variables that have any of the flagged unconstrained coordinates."""
        return [x.name for x, places in self._points.places.items() if flags[places].any()]

    def own_coordinates(self, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
        """Return the position of each element's coordinate, for a variable that has one for each."""
        places = self._points.places.get(self.posterior.model[name])
        return places if places is not None and places.shape == shape else None

    def _used(self, probes: np.ndarray, deviations: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Flag the coordinates that the likelihood depends on, and refuse those it cannot estimate."""
        used = np.nan_to_num(self._gradient(probes)[1]).any(axis=0)
        for step in (*np.diag(deviations)[~used], *np.diag(self._points.spread)[~used]):
            terms = self._by_period(probes[0] + np.array([0.0, -1, 1])[:, None] * step)
            if not np.allclose(terms[1:], terms[0], rtol=1e-12, atol=0):
                raise InputError(
                    f"The likelihood moves only in jumps with {listed(self.names_of(step != 0))}, as "
                    "it does with a threshold, so no gradient leads to its maximum.",
                    "Fit the model at several fixed values of it, or make the switch smooth.",
                )
        if not used.any():
            raise InputError("The likelihood depends on no parameter.", "Check the model.")
        self._warn_of_priors(probes)
        if self.has_scores:
            ties = [self._tied(x, 1e-5 * np.diag(widths)[used]) for x in probes]
            if 2 * sum(x.any() for x in ties) > len(ties):
                flags = np.zeros_like(used)
                flags[used] = np.any(ties, axis=0)
                raise InputError(
                    f"The likelihood cannot tell apart the effects of {listed(self.names_of(flags))}: "
                    "only their priors do, as in a hierarchy.",
                    "Use sample.",
                    "Or fix those that are redundant.",
                )
        return used

    def _tied(self, free: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Flag the steps that take part in a direction along which no term moves."""
        above, below = self._terms(free + steps), self._terms(free - steps)
        changes = (above[name] - below[name] for name in self.parts.likelihood)
        scores = np.hstack([x.reshape(len(steps), -1) for x in changes])
        scores /= np.linalg.norm(scores, axis=1, keepdims=True)
        if not np.isfinite(scores).all():
            return np.zeros(len(steps), dtype=bool)
        vectors, sizes, _ = np.linalg.svd(scores, full_matrices=False)
        return (vectors[:, sizes > _COLLINEAR] ** 2).sum(axis=1) < 1 - 1e-4

    def _warn_of_priors(self, probes: np.ndarray) -> None:
        terms, potentials = self._terms(probes), {x.name for x in self.posterior.model.potentials}
        varying = [
            k for k in self.parts.others if k in potentials and np.ptp(terms[k], axis=0).any()
        ]
        if varying:
            warn(
                f"The Potential {listed(varying)} reads no series, so fit_ml takes it for a prior and "
                "leaves it out.",
                UserWarning,
                "If it is a likelihood, write it as an observed pm.CustomDist.",
            )

    @cached_property
    def evaluate(self) -> Objective:
        def evaluate(point: np.ndarray) -> list[np.ndarray]:
            value, gradient = self._gradient(self.coordinates.unconstrain(point))
            return [value, self.coordinates.vjp(point, gradient)]

        return evaluate

    def companions_term(self, point: np.ndarray) -> float:
        terms = self._terms(self.coordinates.unconstrain(point[None]))
        return float(sum(terms[name].sum() for name in self.parts.companions))

    def neighbours(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return unconstrained points a step up and down each coordinate, and their distances."""
        steps = np.diag(1e-6 * (np.abs(point) + 0.01))
        above, below = (self.box.clip(point + sign * steps) for sign in (1, -1))
        unconstrain = self.coordinates.unconstrain
        return unconstrain(above), unconstrain(below), np.diag(above - below)[:, None]

    def outer_product(self, point: np.ndarray) -> np.ndarray:
        if not self.has_scores:
            raise no_scores()
        above, below, distances = self.neighbours(point)
        scores = (self._by_period(above) - self._by_period(below)) / distances
        return scores @ scores.T

    def rough_information(self, point: np.ndarray) -> np.ndarray:
        if self.has_scores:
            return self.outer_product(point)
        return differenced_hessian(self.evaluate, self.box)(point, self.evaluate(point)[1])

    def expected_information(self, point: np.ndarray) -> np.ndarray:
        raise no_expected_information()

    def starting_points(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Return the posterior's highest modes, and the likeliest of points as wide as the priors."""
        scattered = self._points.scattered(CANDIDATES_PER_START * count, rng)
        scattered = self.coordinates.constrain(scattered)
        values = np.nan_to_num(self.evaluate(scattered)[0], nan=-np.inf)
        modes = self.coordinates.constrain(self._modes[: (count + 1) // 2])
        return [*modes, *scattered[np.argsort(-values)]][:count]

    def flaw(self, point: np.ndarray) -> str | None:
        (value, gradient), (lower, upper) = self.evaluate(point), self.coordinates.corners
        stopped = (point >= self.box.upper) & (upper > 1) & (gradient * point > _UNBOUNDED_GAIN)
        # As under perfect separation, the likelihood may level off towards infinity.
        far = np.isinf(lower) & (np.abs(point) > _FAR_OUT)
        if stopped.any() or (far.any() and self.evaluate(point * (1 + far))[0] >= value):
            return "a parameter was still growing, far beyond its posterior"
        gaps = np.where(gradient < 0, lower, upper) - point
        gains = gradient * gaps
        rising = (np.abs(gaps) < _NEAR) & (gains > _UNBOUNDED_GAIN)
        # A root of the distance is steep too, but its gains die out, and a logarithm's do not.
        farther = 100 * gaps * self.evaluate(np.where(rising, point - 99 * gaps, point))[1]
        return COLLAPSED if (rising & (farther > 0) & (gains > 0.9 * farther)).any() else None

    def onto_bounds(self, point: np.ndarray) -> np.ndarray:
        """Finish an approach to a bound at which the gradient vanishes, as it does for a scale."""
        lowest = self.evaluate(point)[0] - 1e-8
        for side in self.box:
            for i in np.flatnonzero(np.abs(point - side) < _NEAR):
                trial = np.where(np.arange(len(point)) == i, side, point)
                point = trial if self.evaluate(trial)[0] >= lowest else point
        return point

    def collapse(self) -> Message:
        return Message(
            "a bound near which the likelihood grows without limit, as a variance of zero is.",
            "Bound the scales away from zero in their priors.",
            in_python("Or use sample."),
        )

    def walls_near(self, point: np.ndarray) -> list[str]:
        """Name the terms that are minus infinity a small step uphill."""
        uphill = np.diag(1e-4 * (np.abs(point) + 0.01) * np.sign(self.evaluate(point)[1]))
        terms = self._terms(self.coordinates.unconstrain(self.box.clip(point + uphill)))
        return [name for name, x in terms.items() if np.isneginf(x).any()]

    @cached_property
    def report(self) -> ModelReport:
        return ModelReport(self.posterior, None, False)

    def draw(self, free: np.ndarray) -> xr.DataTree:
        """Return an unconstrained point as a result of one chain and one draw."""
        tree = self.report.result(free[None, None], xr.Dataset())
        return tree.drop_nodes("sample_stats")

    def point_of(self, initial: Any) -> np.ndarray:
        """Return the point of these values. Variables that are left out are at the pilot."""
        model, values = self.posterior.model, self.draw(self._modes[0])["posterior"].to_dataset()
        names = [x.name for x in model.free_RVs]
        if not isinstance(initial, Mapping | pd.Series) or not set(initial.keys()) <= set(values):
            raise InputError(f"initial must map some of {listed(names)} to values.")
        try:
            given = {k: _like(values[k], initial[k]) if k in initial else values[k] for k in names}
            with np.errstate(all="ignore"):
                free = self.posterior.points_of(
                    draws_in(model, xr.Dataset(given).fillna(values[names]))
                )
        except (TypeError, ValueError) as error:
            raise InputError("initial must have each variable's shape and labels.") from error
        if np.isnan(point := self.coordinates.constrain(free[0])).any():
            raise InputError(
                "initial lies outside the region that the priors allow, or on its edge.",
                "Give values inside it, and for every variable that bounds another.",
            )
        return point


def _like(template: xr.DataArray, value: Any) -> xr.DataArray:
    """Return a value with the dimensions of one draw, matched by its labels if it has any."""
    if isinstance(value, pd.Series | pd.DataFrame):
        value = xr.DataArray(
            value.to_numpy(), list(zip(template.dims[2:], value.axes, strict=True))
        )
    if isinstance(value, xr.DataArray):
        if any(set(x) != set(template.indexes.get(k, ())) for k, x in value.indexes.items()):
            raise ValueError("other labels")
        value = value.reindex_like(template).broadcast_like(template).transpose(*template.dims)
    return template.copy(data=np.broadcast_to(np.asarray(value, dtype=float), template.shape))
