"""From a filter's probabilities to smoothed ones and to paths. Arrays are (draw, time, state).

A state is a regime, or the last few regimes with the newest first. `transitions` has a matrix of
the regimes for each draw, or for each draw and period, which holds the moves into that period.
"""

import numba
import numpy as np

_TINY = 1e-300


@numba.njit(cache=True)
def draw_index(weights: np.ndarray, uniform: float) -> int:
    """Return an index with probability proportional to its weight."""
    target = uniform * weights.sum()
    for index in range(len(weights) - 1):
        target -= weights[index]
        if target < 0:
            return index
    return len(weights) - 1


@numba.njit(cache=True)
def _by_period(transitions: np.ndarray) -> np.ndarray:
    return transitions.reshape(len(transitions), -1, transitions.shape[-1], transitions.shape[-1])


@numba.njit(cache=True, inline="always")
def _chance(matrices: np.ndarray, n: int, t: int, i: int, j: int, size: int) -> float:
    """Return the probability of the move from state i to state j in period t."""
    t, regimes = min(t, matrices.shape[1] - 1), matrices.shape[2]
    if size == regimes:
        return matrices[n, t, i, j]
    pasts = size // regimes
    return matrices[n, t, i // pasts, j // pasts] if j % pasts == i // regimes else 0.0


@numba.njit(cache=True)
def smooth(predicted: np.ndarray, filtered: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Return P(sₜ | all data), by Kim's (1994) backward pass."""
    smoothed, matrices = filtered.copy(), _by_period(transitions)
    draws, length, size = filtered.shape
    for n in range(draws):
        for t in range(length - 2, -1, -1):
            for i in range(size):
                total = 0.0
                for j in range(size):
                    came_from_i = filtered[n, t, i] * _chance(matrices, n, t + 1, i, j, size)
                    total += came_from_i / (predicted[n, t + 1, j] + _TINY) * smoothed[n, t + 1, j]
                smoothed[n, t, i] = total
    return smoothed


@numba.njit(cache=True)
def sample_backward(
    filtered: np.ndarray, transitions: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """Return one path from P(s | all data) for each draw."""
    draws, length, size = filtered.shape
    paths, weights = np.empty((draws, length), np.int64), np.empty(size)
    matrices = _by_period(transitions)
    for n in range(draws):
        for t in range(length - 1, -1, -1):
            for i in range(size):
                onward = (
                    _chance(matrices, n, t + 1, i, paths[n, t + 1], size) if t + 1 < length else 1.0
                )
                weights[i] = filtered[n, t, i] * onward
            paths[n, t] = draw_index(weights, uniforms[n, t])
    return paths


@numba.njit(cache=True)
def most_likely(predicted: np.ndarray, filtered: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Return each draw's most probable whole path, by Viterbi's algorithm."""
    draws, length, size = filtered.shape
    paths, matrices = np.empty((draws, length), np.int64), _by_period(transitions)
    best, origin = np.empty((length, size)), np.zeros((length, size), np.int64)
    for n in range(draws):
        for t in range(length):
            for j in range(size):
                best[t, j] = np.log(filtered[n, t, j] + _TINY)
                if t == 0:
                    continue
                arrival = -np.inf
                for i in range(size):
                    score = best[t - 1, i] + np.log(_chance(matrices, n, t, i, j, size) + _TINY)
                    if score > arrival:
                        arrival, origin[t, j] = score, i
                best[t, j] += arrival - np.log(predicted[n, t, j] + _TINY)
        paths[n, -1] = np.argmax(best[-1])
        for t in range(length - 1, 0, -1):
            paths[n, t - 1] = origin[t, paths[n, t]]
    return paths
