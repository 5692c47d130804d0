"""The No-U-Turn sampler, by nutpie."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr

from volzoo.base.imports import imported_nutpie
from volzoo.core.specification import Specification
from volzoo.inference.density import posterior_gradient
from volzoo.inference.model_posterior import ModelPosterior
from volzoo.inference.nutpie_bridge import nutpie_model
from volzoo.inference.points import start_sampler
from volzoo.inference.sampler import DensitySampler, Method
from volzoo.native.kernel import Kernel
from volzoo.native.stages import Staged
from volzoo.recursions.program import VectorKernel

_TARGET_ACCEPT = 0.9
# These posteriors are small and strongly correlated: keep nearly every direction in the mass matrix.
_LOW_RANK = {"adaptation": "low_rank", "mass_matrix_eigval_cutoff": 1.2}


def run_nutpie(
    model: Any,
    settings: Mapping[str, Any],
    rng: np.random.Generator,
    draws: int,
    tune: int,
    chains: int = 1,
    cores: int = 1,
    progressbar: bool = False,
) -> tuple[np.ndarray, xr.Dataset]:
    """Return the draws of a bridged model's `point`, and the sampler's statistics."""
    nutpie = imported_nutpie()
    running = nutpie.sample(
        model,
        draws=draws,
        tune=max(tune, 1),
        chains=chains,
        cores=cores,
        seed=int(rng.integers(2**63)),
        save_warmup=False,
        progress_bar=progressbar,
        blocking=False,
        **{"maxdepth" if name == "max_treedepth" else name: x for name, x in settings.items()},
    )
    try:
        raw = running.wait()
    except BaseException:
        # Left to itself, nutpie answers an interrupt with chains that are padded with NaN.
        running.cancel()
        raise
    statistics = raw["sample_stats"].to_dataset()
    if "gradient" in statistics:
        statistics = statistics.assign(unconstrained_draw=raw["posterior"]["point"])
    return np.asarray(raw["posterior"]["point"]), statistics


class Nuts(DensitySampler):
    title: ClassVar[str] = "NUTS"
    tune: ClassVar[int] = 500
    efforts: ClassVar[tuple[int, ...]] = (1, 4)

    def __init__(
        self,
        specification: Specification,
        *,
        target_accept: float = _TARGET_ACCEPT,
        nuts: Any = None,
    ) -> None:
        super().__init__(specification)
        self.settings = _settings(target_accept, nuts or {}, by_nutpie=True)

    @classmethod
    def applies(cls, specification: Specification) -> bool:
        return isinstance(posterior_gradient(specification.family), Kernel | Staged)

    @classmethod
    def for_any_model(cls) -> type[Method]:
        return ModelNuts

    def compile(self) -> None:
        posterior_gradient(self.family)(
            np.zeros(self.family.space.size), *self.specification.inputs
        )

    def density(self, rng: np.random.Generator) -> tuple[Any, dict[str, Any]]:
        arguments = [np.zeros(self.family.space.size), *self.specification.inputs]
        start = start_sampler(self.specification)
        bridged = nutpie_model(posterior_gradient(self.family), arguments, start)
        return bridged, self.settings | {"store_gradient": True}

    @classmethod
    def pymc_keywords(cls, model: pm.Model, keywords: dict[str, Any]) -> dict[str, Any]:
        if "step" in keywords:
            return keywords
        by_nutpie = keywords.get("nuts_sampler") in (None, "nutpie") and not (
            {"trace", "callback", "init"} & set(keywords) or model.discrete_value_vars
        )
        nuts = _settings(
            keywords.pop("target_accept", _TARGET_ACCEPT), keywords.get("nuts", {}), by_nutpie
        )
        return {"tune": cls.tune if by_nutpie else None} | keywords | {"nuts": nuts}


class ModelNuts(Nuts):
    def __init__(
        self, posterior: ModelPosterior, *, target_accept: float = _TARGET_ACCEPT, nuts: Any = None
    ) -> None:
        self.posterior = posterior
        # Latent series are too many numbers for a low-rank mass matrix, or to keep gradients of.
        small = not posterior.coordinates.time_axes
        self.settings = {"store_gradient": small} | _settings(target_accept, nuts or {}, small)

    def compile(self) -> None:
        pass

    def density(self, rng: np.random.Generator) -> tuple[Any, dict[str, Any]]:
        function, start = self.posterior.gradient, self.posterior.start
        arguments = [np.zeros(self.posterior.coordinates.size)]
        if isinstance(function, VectorKernel):
            return nutpie_model(
                function.kernel, function.arguments(*arguments), start
            ), self.settings
        return nutpie_model(function, arguments, start), self.settings


def _settings(target_accept: float, nuts: Mapping[str, Any], by_nutpie: bool) -> dict[str, Any]:
    low_rank = _LOW_RANK if by_nutpie and "adaptation" not in nuts else {}
    return {**low_rank, "target_accept": target_accept, **nuts}
