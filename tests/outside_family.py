"""A family written on public names alone: a score-driven log-variance, with a sampler of its own."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import volzoo as vz
from volzoo.extending import FilteredFamily, Parameter, Sampler, between, build_model, protocols


class RandomWalk(Sampler):
    """Metropolis for a `Scored` model in which only `level` is free, under its default prior."""

    def density(self, state):
        level, data = self.values(state)["level"], self.specification.series
        terms = self.family.paths({"level": level[None]}, data, ["loglik"])["loglik"]
        return terms.sum() - level**2 / 8

    def step(self, state, rng):
        proposal = {"point": state["point"] + 0.3 * rng.standard_normal()}
        accepted = np.log(rng.random()) < self.density(proposal) - self.density(state)
        return proposal if accepted else state, {"accepted": accepted}


@dataclass(frozen=True, kw_only=True)
class Scored(FilteredFamily, protocols.OwnSamplers):
    """log hₜ = level + dₜ, with dₜ₊₁ = phi dₜ + kappa (|zₜ| - 0.8)."""

    def parameters(self):
        return [
            Parameter("level", between(None, None), pm.Normal.dist(0, 2)),
            Parameter("phi", between(0, 1), pm.Beta.dist(10, 1.5), start=0.9),
            Parameter("kappa", between(0, None), pm.HalfNormal.dist(0.3), start=0.1),
            *self.innovations.parameters(),
        ]

    def initial_state(self, values, series):
        return {"d": pt.constant(0.0)}

    def predict(self, values, state, row):
        return self.prediction(values, 0.0, pt.exp((values["level"] + state["d"]) / 2))

    def update(self, values, state, prediction, row):
        size = pt.abs(row["y"] / prediction["scale"])
        return {"d": values["phi"] * state["d"] + values["kappa"] * (size - 0.8)}

    def samplers(self):
        return super().samplers() | {"walk": RandomWalk}


def scored(y, dist="normal", priors=None):
    return build_model(Scored(innovations=vz.innovations.get(dist)), y, priors)
