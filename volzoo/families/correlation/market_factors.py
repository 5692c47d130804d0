"""A factor model that runs beside the DCC, and takes a share of each day's covariance.

The factors are the leading principal components of `correlation`. Their variances, and the common
level of the residuals' variances, follow the latest weeks. The loadings, and each asset's residual
variance beside the others', move slowly. Residuals are measured in their first day's scale.
"""

from typing import NamedTuple, Self

import numpy as np

from volzoo.native.loops import compiled_loop

# The weights of the latest day: in what all assets share, in an asset's own variance, in a loading.
_SHARED, _OWN, _LOADING = 0.06, 0.01, 0.005
# A day on which the assets seen hold less of a factor than this says nothing about it.
_LEAST_EXPOSURE = 0.25
_LEAST_VARIANCE = 1e-10


class Components(NamedTuple):
    """The factors' `axes` and `variances`, and the rest of a correlation matrix.

    That has the diagonal `specific`. Standard normal weights on the rows of `root` give residuals
    with its correlations.
    """

    axes: np.ndarray
    variances: np.ndarray
    specific: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, correlation: np.ndarray, count: int) -> Self:
        """Any leading axes of `correlation` are kept."""
        values, vectors = np.linalg.eigh(correlation)
        rest = (vectors * np.sqrt(values.clip(_LEAST_VARIANCE))[..., None, :]).mT[..., :-count, :]
        specific = (rest**2).sum(axis=-2).clip(_LEAST_VARIANCE)
        axes = np.ascontiguousarray(vectors.mT[..., : -count - 1 : -1, :])
        variances = values[..., : -count - 1 : -1]
        return cls(axes, variances, specific, rest / np.sqrt(specific)[..., None, :])


class FactorState(NamedTuple):
    """`precisions` are the loadings' regressions' own moving averages of the squared factors."""

    variances: np.ndarray
    precisions: np.ndarray
    loadings: np.ndarray
    specific: np.ndarray

    @classmethod
    def first(cls, components: Components) -> Self:
        """Return the state whose covariance is the correlation matrix itself."""
        axes, variances, specific, _ = components
        return cls(variances.copy(), np.ones(variances.shape), axes.copy(), specific.copy())

    def roots(self, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors' effects and the residuals' sds, each multiplied by asset."""
        common = np.sqrt(self.variances)[..., None] * self.loadings * ratios[..., None, :]
        return common, np.sqrt(self.specific) * ratios


@compiled_loop
def _advance(state: FactorState, axes: np.ndarray, x: np.ndarray, seen: np.ndarray) -> None:
    """Update the state in place. Each factor is taken from what the earlier ones leave of x."""
    left = x * seen
    for j, loadings in enumerate(state.loadings):
        exposure = (axes[j] * loadings * seen).sum()
        if exposure < _LEAST_EXPOSURE:
            return
        factor = (axes[j] * left).sum() / exposure
        left -= factor * loadings * seen
        variance = state.variances[j]
        state.precisions[j] += _LOADING * (factor**2 / variance - state.precisions[j])
        loadings += _LOADING * factor / (variance * state.precisions[j]) * left
        state.variances[j] = max(variance + _SHARED * (factor**2 - variance), _LEAST_VARIANCE)
    surprises = left**2 / state.specific
    level = surprises.sum() / seen.sum()
    # With no more assets than factors, nothing is left to measure.
    if seen.sum() <= len(axes) or not level > 0:
        return
    for i in range(len(x)):
        own = 1 + _OWN * (surprises[i] / level - 1) if seen[i] else 1.0
        specific = state.specific[i] * own * (1 + _SHARED * (level - 1))
        state.specific[i] = max(specific, _LEAST_VARIANCE)


@compiled_loop
def _advance_rows(
    states: FactorState, axes: np.ndarray, x: np.ndarray, seen: np.ndarray, in_turn: bool
) -> None:
    """Advance each row of the states by that of x. `in_turn`, a row goes on from the one before."""
    for row in range(len(x)):
        to = row + in_turn
        if in_turn:
            states.variances[to], states.precisions[to] = states[0][row], states[1][row]
            states.loadings[to], states.specific[to] = states[2][row], states[3][row]
        own = FactorState(
            states.variances[to], states.precisions[to], states.loadings[to], states.specific[to]
        )
        _advance(own, axes[row * len(axes) // len(x)], x[row], seen[row])


def advance_paths(states: FactorState, axes: np.ndarray, x: np.ndarray, seen: np.ndarray) -> None:
    """Move simulated paths on by one day, in place. They are by start and copy, and `axes` by start."""
    rows = FactorState(*(part.reshape(-1, *part.shape[2:]) for part in states))
    x = np.ascontiguousarray(x).reshape(len(rows.specific), -1)
    _advance_rows(rows, axes, x, seen.reshape(x.shape).astype(float), False)


def blended(
    correlations: np.ndarray,
    weight: np.ndarray,
    roots: tuple[np.ndarray, ...],
    residual: np.ndarray,
) -> np.ndarray:
    """Return (1 - weight) R + weight F, where F has these `roots` and `residual` correlations."""
    common, specific = roots
    matrices = specific[..., :, None] * specific[..., None, :]
    matrices *= residual
    matrices += common.mT @ common
    matrices -= correlations
    matrices *= weight
    matrices += correlations
    return matrices


def variances_of(weight: np.ndarray, roots: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return the diagonal of `blended`."""
    common, specific = roots
    return 1 - weight + weight * ((common**2).sum(axis=-2) + specific**2)


class FactorPath:
    """The factor model over the observed days, for one draw. Its `roots` are in units of the scores."""

    def __init__(
        self,
        count: int,
        target: np.ndarray,
        scores: np.ndarray,
        scales: np.ndarray,
        seen: np.ndarray,
    ) -> None:
        components, self.unit = Components.of(target, count), scales[0]
        self.residual = components.root.T @ components.root
        first = FactorState.first(components)
        states = FactorState(*(x[None].repeat(len(scores) + 1, axis=0) for x in first))
        x = np.ascontiguousarray(scores * scales / self.unit)
        _advance_rows(states, components.axes[None], x, np.array(seen, float, order="C"), True)
        self.final = FactorState(*(x[-1].copy() for x in states))
        self.roots = FactorState(*(x[:-1] for x in states)).roots(self.unit / scales)
