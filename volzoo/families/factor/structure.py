"""yₜ = μ + β fₜ + eₜ with independent normal factors and noise, whatever their variances."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from volzoo.base.components import Component, added
from volzoo.core.family import Arrays
from volzoo.core.gaps import one_day_returns
from volzoo.parameters import POSITIVE, Parameter
from volzoo.parameters.loadings import UnitLowerTriangular
from volzoo.recursions import Tensors

# A variance over the data's has this gamma prior. An inverse gamma would drive a weakly
# identified variance towards zero.
VARIANCE_PRIOR = (2.0, 2.0)
LOADING_SD = 1.0
_EM_STEPS, _EM_STEPS_FROM_LEADERS = 60, 5

FACTOR_PATHS = dict.fromkeys(("factors", "states"), ("factor",))


@dataclass(frozen=True)
class Structure(Component):
    assets: int
    factors: int
    # Whether y has missing values. Each is as if its noise had no precision at all.
    gaps: bool = added(False)
    # Whether the next value spans such a gap.
    closed: bool = added(False)

    @property
    def by_asset(self) -> dict[str, int]:
        return {"asset": self.assets}

    @property
    def by_factor(self) -> dict[str, int]:
        return {"factor": self.factors}

    def units(self, statistics: Mapping[str, Any]) -> dict[str, Any]:
        """Return the scale of each parameter. A factor has that of the asset that it leads."""
        sd = statistics["y_sd"]
        return {
            "loadings": sd[:, None] / sd[: self.factors],
            "factor_variance": sd[: self.factors] ** 2,
            "noise_variance": sd**2,
        }

    def loadings(self) -> Parameter:
        return Parameter(
            "loadings",
            UnitLowerTriangular(),
            pm.Normal.dist(0, LOADING_SD),
            "a matrix with ones on its diagonal and zeros above",
            0.5,
            self.by_asset | self.by_factor,
            unit=lambda known: self.units(known)["loadings"],
            spread=0.3,
        )

    def variance(self, name: str) -> Parameter:
        dims = self.by_asset if name == "noise_variance" else self.by_factor
        prior = pm.Gamma.dist(*VARIANCE_PRIOR)
        return Parameter(
            name, POSITIVE, prior, "positive", 0.5, dims, unit=lambda known: self.units(known)[name]
        )

    def no_gap(self) -> Tensors:
        """Return the first state of `one_day`."""
        zeros = pt.as_tensor(np.zeros(self.assets))
        return {"begun": zeros, "closed": zeros} if self.closed else {}

    def one_day(self, state: Tensors, y: TensorVariable) -> tuple[Tensors, TensorVariable]:
        """Return the next state, and y without any return that spans a gap."""
        if not self.closed:
            return state, y
        missing, begun = pt.isnan(y), state["begun"]
        following = {
            "begun": pt.switch(missing, begun, 1.0),
            "closed": pt.switch(missing, begun, 0.0),
        }
        return state | following, pt.switch(state["closed"], np.nan, y)

    def daily(self, y: np.ndarray) -> np.ndarray:
        """Return the same for all days."""
        return np.where(one_day_returns(~np.isnan(y)), y, np.nan) if self.closed else y

    def density(
        self, y: Any, mean: Any, loadings: Any, factor_logs: Any, noise_logs: Any
    ) -> TensorVariable:
        """Return the normal log density, at a cost linear in the assets (Woodbury's identity)."""
        seen = (
            pt.switch(pt.isnan(y), 0.0, 1.0).astype("float64")
            if self.gaps
            else np.ones(self.assets)
        )
        residual, weights = pt.switch(seen, y, 0.0) - mean, seen * pt.exp(-noise_logs)
        weighted = loadings * weights[:, None]
        precision = (weighted[:, :, None] * loadings[:, None, :]).sum(axis=0)
        root = pt.linalg.cholesky(precision + np.eye(self.factors) * pt.exp(-factor_logs))
        explained = pt.linalg.solve_triangular(
            root, (weighted * residual[:, None]).sum(axis=0), lower=True
        )
        scores = pt.linalg.solve_triangular(root.T, explained, lower=False)
        # As a difference of squares this would cancel to nonsense where an asset has almost no noise.
        left = residual - (loadings * scores).sum(axis=1)
        distance = (left**2 * weights).sum() + (scores**2 * pt.exp(-factor_logs)).sum()
        log_volume = (seen * noise_logs).sum() + factor_logs.sum() + 2 * pt.log(pt.diag(root)).sum()
        return -0.5 * (distance + log_volume + seen.sum() * np.log(2 * np.pi))

    def moments(self, mean: Any, loadings: Any, factor: Any, noise: Any) -> dict[str, Any]:
        """Return y's moments given the variances, for tensors or for arrays with leading axes."""
        covariance = noise[..., None] * np.eye(self.assets)
        variance = noise
        for j in range(self.factors):
            column = loadings[..., j] * factor[..., j, None] ** 0.5
            covariance = covariance + column[..., :, None] * column[..., None, :]
            variance = variance + column**2
        correlation = covariance / (variance[..., :, None] * variance[..., None, :]) ** 0.5
        mean = mean + 0 * variance
        return {
            "mean": mean,
            "variance": variance,
            "correlation": correlation,
            "covariance": covariance,
        }

    def emit(self, mean: Any, loadings: Any, factor: Any, noise: Any, shock: Any) -> Tensors:
        """Return y with its factors and moments, from a normal shock for each factor and asset."""
        factors = pt.sqrt(factor) * shock[: self.factors]
        y = mean + (loadings * factors).sum(axis=1) + pt.sqrt(noise) * shock[self.factors :]
        return {"y": y, **self.moments(mean, loadings, factor, noise), "factors": factors}

    def scores(
        self, residuals: Any, loadings: Any, factor: Any, noise: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors' mean and covariance given y, for arrays with leading axes."""
        if self.gaps:
            noise, residuals = (
                np.where(np.isnan(residuals), np.inf, noise),
                np.nan_to_num(residuals),
            )
        weighted = np.swapaxes(loadings / noise[..., None], -1, -2)
        covariance = np.linalg.inv(weighted @ loadings + np.eye(self.factors) / factor[..., None])
        return (covariance @ weighted @ residuals[..., None])[..., 0], covariance

    def drawn_factors(
        self, residuals: Any, loadings: Any, factor: Any, noise: Any, rng: np.random.Generator
    ) -> np.ndarray:
        mean, covariance = self.scores(residuals, loadings, factor, noise)
        shocks = rng.standard_normal((*mean.shape, 1))
        return mean + (np.linalg.cholesky(covariance) @ shocks)[..., 0]

    def rough_fit(self, y: np.ndarray, leaders: np.ndarray | None = None) -> Arrays:
        """Return the static model's parameters after some EM steps from the principal components.

        With `leaders`, a few steps are taken from factors that are nearly those series.
        """
        mean, sd = np.nanmean(y, axis=0), np.nanstd(y, axis=0)
        sd = np.where(sd > 0, sd, 1.0)
        z, k = np.nan_to_num((y - mean) / sd / np.sqrt((~np.isnan(y)).mean(axis=0))), self.factors
        moments = 0.99 * z.T @ z / len(z) + 0.01 * np.eye(self.assets)
        sizes, axes = np.linalg.eigh(moments)
        loadings, noise = axes[:, -k:] * np.sqrt(0.7 * sizes[-k:]), np.diag(moments) / 2
        if leaders is not None:
            loadings = (
                moments[:, leaders]
                @ np.linalg.inv(np.linalg.cholesky(moments[leaders][:, leaders])).T
            )
            noise = np.maximum(np.diag(moments - loadings @ loadings.T), 0.1)
        for _ in range(_EM_STEPS if leaders is None else _EM_STEPS_FROM_LEADERS):
            gain = np.linalg.solve(loadings @ loadings.T + np.diag(noise), loadings)
            second = np.eye(k) - gain.T @ loadings + gain.T @ moments @ gain
            loadings = moments @ gain @ np.linalg.inv(second)
            noise = np.maximum(np.diag(moments - loadings @ gain.T @ moments), 0.02)
        triangle = np.linalg.qr(loadings.T)[1].T
        scale = np.where(np.diag(triangle) < 0, -1, 1) * np.maximum(np.abs(np.diag(triangle)), 0.1)
        units = self.units({"y_sd": sd})
        return {
            "mu": mean,
            "loadings": np.tril(triangle / scale * units["loadings"], -1) + np.eye(self.assets, k),
            "factor_variance": scale**2 * units["factor_variance"],
            "noise_variance": noise * units["noise_variance"],
        }
