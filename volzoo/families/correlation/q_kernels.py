"""Q's recursion and Cholesky factorisation as Numba loops, each with its reverse-mode gradient.

Q is held by its lower triangle, row after row. To factorise many days at once, their entries lie
side by side on the last axis, which the processor's vector lanes then run along. A name that
starts with ``d_`` is the gradient of some scalar with respect to what follows.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from volzoo.native.loops import compiled_loop


@register_jitable(inline="always")
def next_q(q: Any, target: Any, u_i: Any, u_j: Any, weights: Any) -> Any:
    """Return element (i, j) of the next Q = b Q + c C + a uu' + g vv', where v = min(u, 0).

    `weights` are c, a, b and g. Compiled loops call this on numbers, and NumPy code on arrays.
    """
    c, a, b, g = weights
    return b * q + c * target + a * u_i * u_j + g * np.minimum(u_i, 0.0) * np.minimum(u_j, 0.0)


@register_jitable(inline="always")
def _is_whole(seen: np.ndarray, day: int) -> bool:
    count = 0.0
    for i in range(seen.shape[1]):
        count += seen[day, i]
    return count == seen.shape[1]


@register_jitable
def _invert(matrix: np.ndarray) -> None:
    """Invert a small positive definite matrix in place, in less time than a call of LAPACK takes."""
    for k in range(len(matrix)):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        for j in range(len(matrix)):
            matrix[k, j] /= pivot
        for i in range(len(matrix)):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]


@compiled_loop
def _impute(scores: np.ndarray, seen: np.ndarray, precision: np.ndarray) -> Any:
    """Return scores with the missing at their conditional mean, their indices and their covariance."""
    missing = np.nonzero(seen == 0)[0]
    u = scores * seen
    covariance = np.empty((len(missing), len(missing)))
    cross = np.zeros(len(missing))
    for p, i in enumerate(missing):
        for r, j in enumerate(missing):
            covariance[p, r] = precision[i, j]
        for j in range(len(u)):
            cross[p] += precision[i, j] * u[j]
    _invert(covariance)
    for p, i in enumerate(missing):
        for r in range(len(missing)):
            u[i] -= covariance[p, r] * cross[r]
    return u, missing, covariance


@compiled_loop
def imputed(scores: np.ndarray, seen: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return every day's scores, with the missing at their conditional mean."""
    filled = np.empty(scores.shape)
    for t in range(len(scores)):
        filled[t] = _impute(scores[t], seen[t], precision)[0]
    return filled


@compiled_loop
def leave_out(path: np.ndarray, seen: np.ndarray, diagonal: float) -> None:
    """In each day's triangle, put zeros in the missing assets' rows, and this on their diagonal."""
    for t, i in zip(*np.nonzero(seen == 0)):  # noqa: B905
        row = i * (i + 1) // 2
        path[t, row : row + i] = 0.0
        path[t, row + i] = diagonal
        for j in range(i + 1, seen.shape[1]):
            path[t, j * (j + 1) // 2 + i] = 0.0


@compiled_loop
def q_recursion(
    q: np.ndarray,
    scores: np.ndarray,
    seen: np.ndarray,
    target: np.ndarray,
    precision: Any,
    weights: np.ndarray,
    path: np.ndarray,
) -> None:
    """Update `q` in place over the days of `scores`, and store each day's in `path` if it has rows.

    `precision` is the inverse of the target, or None if no score is missing.
    """
    c, a, b, g = weights[0], weights[1], weights[2], weights[3]
    for t in range(len(scores)):
        if len(path):
            for m in range(len(q)):
                path[t, m] = q[m]
        u, has_gaps = scores[t], not _is_whole(seen, t)
        if precision is not None and has_gaps:
            u, missing, covariance = _impute(u, seen[t], precision)
        for i in range(len(u)):
            q_row = q[i * (i + 1) // 2 :]
            target_row = target[i * (i + 1) // 2 :]
            u_i = u[i]
            for j in range(i + 1):
                q_row[j] = next_q(q_row[j], target_row[j], u_i, u[j], (c, a, b, g))
        if precision is not None and has_gaps:
            # The expected product of two missing scores also has their covariance.
            for p, i in enumerate(missing):
                for r in range(p + 1):
                    q[i * (i + 1) // 2 + missing[r]] += (a + g / 2) * covariance[p, r]


@compiled_loop
def q_recursion_vjp(
    d_q: np.ndarray,
    scores: np.ndarray,
    seen: np.ndarray,
    target: np.ndarray,
    precision: Any,
    weights: np.ndarray,
    path: np.ndarray,
    d_path: np.ndarray,
    gradients: Any,
) -> None:
    """Reverse-mode gradient of `q_recursion`.

    `d_q` comes in for the Q after the last day, and leaves for that of the first. `gradients` are
    those for the scores, the target, the precision and the weights, and are added to.
    """
    d_scores, d_target, d_precision, d_weights = gradients
    c, a, b, g = weights[0], weights[1], weights[2], weights[3]
    d_u = np.empty(scores.shape[1])
    d_v = np.empty(scores.shape[1])
    for t in range(len(scores) - 1, -1, -1):
        u = scores[t]
        if precision is not None:
            u, missing, covariance = _impute(u, seen[t], precision)
        # Through the products uu' and vv'.
        for i in range(len(u)):
            d_row = d_q[i * (i + 1) // 2 :]
            u_i = u[i]
            v_i = min(u_i, 0.0)
            row_dot_u = row_dot_v = 0.0
            d_u[i] = d_v[i] = 0.0
            for j in range(i + 1):
                row_dot_u += d_row[j] * u[j]
                row_dot_v += d_row[j] * min(u[j], 0.0)
                d_u[j] += d_row[j] * u_i
                d_v[j] += d_row[j] * v_i
            d_u[i] += row_dot_u
            d_v[i] += row_dot_v
            d_weights[1] += row_dot_u * u_i
            d_weights[3] += row_dot_v * v_i
        for i in range(len(u)):
            d_u[i] = a * d_u[i] + (g * d_v[i] if u[i] < 0 else 0.0)
        # Through the conditional mean and covariance of the missing scores.
        if precision is not None:
            d_covariance = np.zeros(covariance.shape)
            for p, i in enumerate(missing):
                for r in range(p + 1):
                    d_entry = d_q[i * (i + 1) // 2 + missing[r]]
                    d_covariance[p, r] = (a + g / 2) * d_entry
                    d_weights[1] += d_entry * covariance[p, r]
                    d_weights[3] += d_entry * covariance[p, r] / 2
            block = np.ascontiguousarray(covariance)
            through_mean = block @ d_u[missing] if len(missing) else d_u[:0]
            through_inverse = block @ d_covariance @ block if len(missing) else block
            for p, i in enumerate(missing):
                for j in range(len(u)):
                    d_precision[i, j] -= through_mean[p] * u[j]
                    d_u[j] -= through_mean[p] * precision[i, j]
                for r, j in enumerate(missing):
                    d_precision[i, j] -= through_inverse[p, r]
        for i in range(len(u)):
            d_scores[t, i] += d_u[i] * seen[t, i]
        # Through the target and the last Q.
        d_c = d_b = 0.0
        for m in range(len(d_q)):
            d_c += d_q[m] * target[m]
            d_b += d_q[m] * path[t, m]
            d_target[m] += c * d_q[m]
            d_q[m] = b * d_q[m] + d_path[t, m]
        d_weights[0] += d_c
        d_weights[2] += d_b


@compiled_loop
def to_correlations(path: np.ndarray, matrices: np.ndarray) -> None:
    """Fill in each day's whole matrix R, from its triangle of Q."""
    scales = np.empty(matrices.shape[1])
    for t, matrix in enumerate(matrices):
        for i in range(len(scales)):
            q_row = path[t, i * (i + 1) // 2 :]
            scales[i] = q_row[i] ** -0.5
            for j in range(i + 1):
                matrix[i, j] = matrix[j, i] = q_row[j] * scales[i] * scales[j]


@compiled_loop
def cholesky_solve(table: np.ndarray, z: np.ndarray) -> None:
    """Overwrite each day's matrix with its Cholesky factor L, and its vector z with L⁻¹ z."""
    size, days = z.shape
    for i in range(size):
        row = i * (i + 1) // 2
        for j in range(i + 1):
            above, entry = j * (j + 1) // 2, row + j
            for k in range(0, j - 1, 2):
                for day in range(days):
                    first = table[row + k, day] * table[above + k, day]
                    table[entry, day] -= first + table[row + k + 1, day] * table[above + k + 1, day]
            if j % 2:
                for day in range(days):
                    table[entry, day] -= table[entry - 1, day] * table[above + j - 1, day]
            if j < i:
                for day in range(days):
                    table[entry, day] /= table[above + j, day]
                    z[i, day] -= table[entry, day] * z[j, day]
        for day in range(days):
            table[row + i, day] = np.sqrt(table[row + i, day])
            z[i, day] /= table[row + i, day]


@compiled_loop
def cholesky_solve_vjp(
    factor: np.ndarray, z: np.ndarray, d_table: np.ndarray, d_z: np.ndarray
) -> None:
    """Reverse-mode gradient of `cholesky_solve`, which overwrites `d_table` and `d_z`."""
    size, days = z.shape
    for i in range(size - 1, -1, -1):
        row = i * (i + 1) // 2
        for day in range(days):
            d_z[i, day] /= factor[row + i, day]
            d_pivot = d_table[row + i, day] - d_z[i, day] * z[i, day]
            d_table[row + i, day] = d_pivot / (2 * factor[row + i, day])
        for j in range(i):
            for day in range(days):
                through_pivot = 2 * d_table[row + i, day] * factor[row + j, day]
                d_table[row + j, day] -= d_z[i, day] * z[j, day] + through_pivot
                d_z[j, day] -= d_z[i, day] * factor[row + j, day]
        for j in range(i - 1, -1, -1):
            above, entry = j * (j + 1) // 2, row + j
            for day in range(days):
                d_table[entry, day] /= factor[above + j, day]
            for k in range(j + 1):
                for day in range(days):
                    d_table[above + k, day] -= d_table[entry, day] * factor[row + k, day]
            for k in range(j):
                for day in range(days):
                    d_table[row + k, day] -= d_table[entry, day] * factor[above + k, day]
