"""Forecast an observed variable of a user's own model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from volzoo.assessment.user_series import Draws, UserSeries, function_of
from volzoo.base.errors import DataWarning, InputError, warn, whole_number
from volzoo.base.memory import check_memory
from volzoo.core.family import Arrays, repeated
from volzoo.core.future import Future
from volzoo.core.protocols import Caveats, FurtherObservations, LongMemory, ask
from volzoo.core.series_distribution import SeriesDistribution
from volzoo.forecasting.new_data import horizon_labels

# By default, paths are as many as hold about this many numbers, and at most 64 for each draw.
_NUMBERS, _MOST_COPIES, _MOST_WITH_LATENTS = 3_000_000, 64, 16
_CANNOT_GO_ON = (
    "{name} cannot be forecast: what varies in time in its mean or scale does not go on past the data. "
    "Put regressors in pm.Data with time first and give them in future=, and use volzoo.distributions "
    "for anything that depends on the past."
)


def _continued(
    distribution: SeriesDistribution,
    values: Arrays,
    series: Arrays,
    horizon: int,
    copies: int,
    rng: np.random.Generator,
    regressors: Arrays,
) -> Arrays:
    """Simulate on from the end of each series, `copies` times a draw, as `regressors` are given."""
    family, size = distribution.family, int(np.prod(distribution.batch))

    def copied(arrays: Arrays) -> Arrays:
        by_draw = repeated(
            {k: x.reshape(-1, size, *x.shape[1:]) for k, x in arrays.items()}, copies
        )
        return {k: x.reshape(-1, *x.shape[2:]) for k, x in by_draw.items()}

    state = family.final_state(values, series, series, 1, rng)
    state = copied(ask(family, LongMemory).state_for(state, horizon))
    later = {name: np.ones((horizon, *row)) for name, row in family.columns().items()}
    later |= {name: distribution.apart(x) for name, x in regressors.items()}
    paths = family.simulate(copied(values), later, rng, state=state)
    return {name: distribution.together(paths[name]) for name in ("y", "mean", "variance")}


class _Ahead:
    """Gives mu, sigma and regressors over the horizon, from the coming data and latent paths."""

    def __init__(self, series: UserSeries, horizon: int, future: Mapping[str, Any] | None) -> None:
        self._series, self._horizon, model = series, horizon, series.model
        own = series.distribution
        simulated = ask(own.family, FurtherObservations).companions
        self.regressors = {
            k: x for k, x in own.further(series.tensors[2:]).items() if k not in simulated
        }
        self._tensors = [*series.tensors[:2], *self.regressors.values()]
        used = set(ancestors(self._tensors, blockers=model.basic_RVs))
        self.latents = {
            x: path
            for x in model.free_RVs
            if x in used
            and isinstance(path := getattr(x.owner.op, "distribution", None), SeriesDistribution)
        }
        inputs = [x.owner.inputs[3:] for x in self.latents]
        self._inputs = [function_of(x, series.draws, series.observed) for x in inputs]
        if any(x[0].ndim == path.ndim for x, path in zip(inputs, self.latents, strict=True)):
            raise InputError(
                "A latent path cannot be forecast if its own mu varies in time. "
                "Add the varying part to the path afterwards."
            )
        self._data = self._longer_data(used, future)
        self._function: Any = None

    def _longer_data(self, used: set[Variable], future: Any) -> dict[Variable, Any]:
        series, model, longer = self._series, self._series.model, {}
        time = series.coords[series.dims[0]]
        coming = Future(future, time, None, 0, self._horizon)
        observed = set(ancestors(series.observed.values()))
        for x in (x for x in model.data_vars if x in used and x not in observed):
            past, dims = (
                x.get_value() if isinstance(x, SharedVariable) else x.data,
                model.named_vars_to_dims.get(x.name),
            )
            if past.shape[:1] != (len(time),) or (
                dims and dims[0] != series.dims[0] and series.dims[0] in model.coords
            ):
                continue
            if past.ndim > 2:
                raise InputError(f"future cannot give {x.name}, which has more than two axes.")
            columns = None
            if past.ndim == 2:
                labels = model.coords.get(dims[1]) if dims else None
                columns = pd.Index(labels or [f"x{i}" for i in range(past.shape[1])])
            rows = coming.rows(x.name, columns).reshape(-1, *past.shape[1:])
            longer[x] = pt.constant(np.concatenate([past, rows.astype(past.dtype)]))
        coming.check_all_used()
        return longer

    def __call__(
        self, draws: Draws, past: list[np.ndarray], copies: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        series, periods = self._series, len(self._series.y)
        # Only a latent path makes mu and sigma differ between the copies of a draw.
        many = copies if self.latents else 1
        longer = {x: rows.repeat(many, axis=0) for x, rows in draws.items()}
        for (x, own), inputs in zip(self.latents.items(), self._inputs, strict=True):
            mu, *parameters = inputs(draws)
            mu = mu.reshape(len(mu), *[1] * (draws[x].ndim - mu.ndim), *mu.shape[1:])
            values, path = own.by_series(own.named(parameters)), {"y": own.apart(draws[x] - mu)}
            later = _continued(own, values, path, self._horizon, many, rng, {})["y"]
            longer[x] = np.concatenate([longer[x], mu.repeat(many, axis=0) + later], axis=1)
        try:
            self._function = self._function or function_of(
                self._tensors, longer, series.observed | self._data
            )
            mu, sigma, *regressors = self._function(longer)
            whole = [series.spread(x, periods + self._horizon) for x in (mu, sigma)]
            if any(x.shape[1] != periods + self._horizon for x in regressors):
                raise ValueError("a regressor ends with the data")
        except (ValueError, TypeError, AssertionError, IndexError) as error:
            raise InputError(_CANNOT_GO_ON.format(name=series.variable.name)) from error
        if not all(np.allclose(x[::many, :periods], y) for x, y in zip(whole, past, strict=True)):
            raise InputError(
                "The data in future change the fitted periods too, as centring by a mean would. "
                "Transform them before they go into pm.Data."
            )
        return [x[:, periods:].repeat(copies // many, axis=0) for x in (*whole, *regressors)]


def user_forecast(
    series: UserSeries, horizon: int, paths: int | None, future: Any, rng: np.random.Generator
) -> xr.Dataset:
    own, ahead = series.distribution, _Ahead(series, horizon, future)
    chains, length = map(len, series.sample_coords.values())
    numbers = horizon * series.y[0].size
    most = _MOST_WITH_LATENTS if ahead.latents else _MOST_COPIES
    each = length * int(np.clip(_NUMBERS // (series.count * numbers), 1, most))
    each = each if paths is None else -(-whole_number("paths", paths, 1) // chains)
    copies = -(-each // length)
    check_memory(6 * series.count * copies * numbers, "These paths", "Lower horizon or paths")
    parts, infinite = [], np.zeros(own.row, dtype=bool)
    for draws in series.batches(
        np.arange(series.count), copies if ahead.latents or ahead.regressors else 1
    ):
        *past, values, observed = series.given(draws)
        mu, sigma, *rows = ahead(draws, past, copies, rng)
        regressors = dict(zip(ahead.regressors, rows, strict=True))
        x = _continued(own, values, observed, horizon, copies, rng, regressors)
        parts.append([mu + sigma * x["y"], mu + sigma * x["mean"], sigma**2 * x["variance"]])
        flags = ask(own.family, Caveats).infinite_variance(values)
        infinite |= flags.reshape(-1, *own.row).any(axis=0) if flags.size > 1 else flags.any()
    kept = np.arange(each) * (length * copies) // each
    y, mean, variance = (
        np.concatenate(x).reshape(chains, -1, horizon, *own.row)[:, kept]
        for x in zip(*parts, strict=True)
    )
    if (explosive := ~np.isfinite(y).reshape(chains, each, -1).all(axis=-1)).any():
        warn(
            f"{explosive.sum()} of {explosive.size} paths overflow; `explosive` flags them.",
            DataWarning,
        )
    by_draw = variance.reshape(-1, *variance.shape[2:])
    # The copies of a draw vary together, so the error is that of their means.
    groups = np.array_split(by_draw, min(len(by_draw), series.count))
    expected, error = (
        by_draw.mean(axis=0),
        np.std([x.mean(axis=0) for x in groups], axis=0) / np.sqrt(len(groups)),
    )
    expected[1:], error[1:] = (
        np.where(infinite, np.inf, expected[1:]),
        np.where(infinite, 0.0, error[1:]),
    )
    # Risk measures know the second axis as the assets.
    rest = ("asset", *series.dims[2:])[: series.y.ndim - 1]
    dims, time = ("chain", "draw", "horizon", *rest), series.coords[series.dims[0]]
    variables = {
        "y": (dims, y),
        "mean": (dims, mean),
        "variance": (dims, variance),
        "expected_variance": (dims[2:], expected, {"method": "simulated"}),
        "expected_variance_mcse": (dims[2:], error),
        "explosive": (dims[:2], explosive),
    }
    labels = dict(zip(rest, list(series.coords.values())[1:], strict=True))
    labels |= {"chain": series.sample_coords["chain"], "draw": pd.RangeIndex(each)}
    return xr.Dataset(variables, labels | horizon_labels(time[-1], time, horizon))
