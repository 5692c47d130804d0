"""The Metropolis and HMC steps of `PathRows`. In Python, half their time would be overhead."""

from typing import NamedTuple

import numba
import numpy as np

from volzoo.native.buffers import Call, run


class Points(NamedTuple):
    """By row: the parameters, the joint log density, the path, and the guide's J and J r."""

    vectors: np.ndarray
    log_densities: np.ndarray
    paths: np.ndarray
    precisions: np.ndarray
    pulls: np.ndarray


class Trajectories(NamedTuple):
    """The calls for the gradient `push` at `u` and for the trajectories' ends, with their results."""

    kick: Call
    end: Call
    u: np.ndarray
    first_momentum: np.ndarray
    momentum: np.ndarray
    push: np.ndarray
    log_densities: np.ndarray
    paths: np.ndarray


@numba.njit(cache=True)
def _copy(place: np.ndarray, values: np.ndarray) -> None:
    # Numba's own assignment to a slice is several times slower.
    for i in range(len(place)):
        place[i] = values[i]


@numba.njit(cache=True)
def offer(
    call: Call,
    trials: Points,
    points: Points,
    vectors: np.ndarray,
    offsets: np.ndarray,
    own_offsets: np.ndarray,
    leeway: np.ndarray,
) -> np.ndarray:
    """Take the steps of `PathRows.offer`. Each one's `leeway` is -log U, for a uniform U."""
    accepted = np.zeros(len(own_offsets))
    for turn in range(len(vectors)):
        trials.vectors[:] = vectors[turn]
        run(call)
        for row in range(len(own_offsets)):
            new = trials.log_densities[row] + offsets[turn, row]
            old = points.log_densities[row] + own_offsets[row]
            if np.isfinite(new) and new > old - leeway[turn, row]:
                _copy(points.vectors[row], trials.vectors[row])
                _copy(points.paths[row], trials.paths[row])
                _copy(points.precisions[row], trials.precisions[row])
                _copy(points.pulls[row], trials.pulls[row])
                points.log_densities[row] = trials.log_densities[row]
                own_offsets[row] = offsets[turn, row]
                accepted[row] += 1 / len(vectors)
    return accepted


@numba.njit(cache=True)
def _contiguous(row: np.ndarray) -> np.ndarray:
    """Return the same memory, typed so that loops over it use vector instructions."""
    assert row.flags.c_contiguous
    return np.ascontiguousarray(row)


@numba.njit(cache=True, fastmath={"contract"})
def _kick_and_turn(moving: Trajectories, kicks: np.ndarray, angles: np.ndarray) -> None:
    """Push each row's momentum, and then rotate it with u."""
    for row in range(len(kicks)):
        cosine, sine, kick = np.cos(angles[row]), np.sin(angles[row]), kicks[row]
        u, push = _contiguous(moving.u[row]), _contiguous(moving.push[row])
        momentum = moving.momentum[row]
        for t in range(len(u)):
            x, p = u[t], momentum[t] + (kick * push[t] if kick else 0.0)
            u[t], momentum[t] = cosine * x + sine * p, cosine * p - sine * x


@numba.njit(cache=True, fastmath={"reassoc", "contract"})
def _kinetic_energy(momentum: np.ndarray) -> float:
    total = 0.0
    for t in range(len(momentum)):
        total += momentum[t] ** 2
    return total / 2


@numba.njit(cache=True)
def integrate(moving: Trajectories, sizes: np.ndarray, steps: int) -> np.ndarray:
    """Follow the trajectories from their u and momentum, and return the energies at their ends."""
    _kick_and_turn(moving, 0 * sizes, sizes / 2)
    for done in range(1, steps + 1):
        run(moving.kick)
        _kick_and_turn(moving, sizes, sizes if done < steps else sizes / 2)
    run(moving.end)
    energies = np.empty(len(sizes))
    for row in range(len(sizes)):
        energy = _kinetic_energy(moving.momentum[row]) - moving.log_densities[row]
        energies[row] = energy if np.isfinite(energy) else np.inf
    return energies


@numba.njit(cache=True)
def hamiltonian(
    moving: Trajectories,
    points: Points,
    u: np.ndarray,
    sizes: np.ndarray,
    steps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move each row's u by split HMC. Return its energy, its error, and whether it moved."""
    energies, moved = np.empty(len(u)), np.zeros(len(u), dtype=np.bool_)
    for row in range(len(u)):
        momentum = moving.first_momentum[row]
        for t in range(len(momentum)):
            momentum[t] = rng.standard_normal()
        _copy(moving.momentum[row], momentum)
        _copy(moving.u[row], u[row])
        energies[row] = _kinetic_energy(momentum) - points.log_densities[row]
    errors = integrate(moving, sizes, steps) - energies
    for row in range(len(u)):
        if np.isnan(errors[row]):
            errors[row] = np.inf
        if errors[row] < rng.standard_exponential():
            _copy(u[row], moving.u[row])
            _copy(points.paths[row], moving.paths[row])
            points.log_densities[row] = moving.log_densities[row]
            energies[row], moved[row] = energies[row] + errors[row], True
    return energies, errors, moved
