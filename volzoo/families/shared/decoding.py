"""From a filter's probabilities to smoothed ones and to paths. Arrays are (draw, time, regime)."""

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
def smooth(predicted: np.ndarray, filtered: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Return P(sₜ | all data), by Kim's (1994) backward pass."""
    smoothed = filtered.copy()
    draws, length, size = filtered.shape
    for n in range(draws):
        for t in range(length - 2, -1, -1):
            for i in range(size):
                total = 0.0
                for j in range(size):
                    came_from_i = filtered[n, t, i] * transitions[n, i, j]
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
    for n in range(draws):
        for t in range(length - 1, -1, -1):
            for i in range(size):
                onward = transitions[n, i, paths[n, t + 1]] if t + 1 < length else 1.0
                weights[i] = filtered[n, t, i] * onward
            paths[n, t] = draw_index(weights, uniforms[n, t])
    return paths


@numba.njit(cache=True)
def most_likely(predicted: np.ndarray, filtered: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Return each draw's most probable whole path, by Viterbi's algorithm."""
    draws, length, size = filtered.shape
    paths = np.empty((draws, length), np.int64)
    best, origin = np.empty((length, size)), np.zeros((length, size), np.int64)
    for n in range(draws):
        for t in range(length):
            for j in range(size):
                best[t, j] = np.log(filtered[n, t, j] + _TINY)
                if t == 0:
                    continue
                arrival = -np.inf
                for i in range(size):
                    score = best[t - 1, i] + np.log(transitions[n, i, j] + _TINY)
                    if score > arrival:
                        arrival, origin[t, j] = score, i
                best[t, j] += arrival - np.log(predicted[n, t, j] + _TINY)
        paths[n, -1] = np.argmax(best[-1])
        for t in range(length - 1, 0, -1):
            paths[n, t - 1] = origin[t, paths[n, t]]
    return paths
