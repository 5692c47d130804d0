"""The errors and warnings that volzoo raises, and the checks that most arguments need."""

import numbers
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """Data or an argument cannot be used. The message names the cause and the remedy."""


class KeywordError(InputError, TypeError):
    """A keyword does not apply to this function."""


class DataWarning(UserWarning):
    """The data are usable, but may not be what was meant."""


class ConvergenceWarning(UserWarning):
    """A sampler, an optimiser or an estimate should not be trusted as it stands."""


class ApproximationWarning(UserWarning):
    """A result rests on an approximation to the model's likelihood."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside the library."""
    warnings.warn(message, category, skip_file_prefixes=(str(Path(__file__).parents[1]),))


@contextmanager
def keeping_the_draws(work: str) -> Iterator[None]:
    """Turn the failure of work that follows sampling into a warning."""
    try:
        yield
    except Warning:
        raise
    except Exception as error:
        warn(f"The draws are returned without {work}, which failed: {error!r}", UserWarning)


def listed(names: Collection[Any]) -> str:
    return ", ".join(map(repr, names))


def check_choice(argument: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | numbers.Integral) or value not in choices:
        raise InputError(f"Unknown {argument} {value!r}. Choose from {listed(choices)}.")


def choose[T](argument: str, name: Any, choices: Mapping[str, T]) -> T:
    check_choice(argument, name, choices)
    return choices[name]


def check_keywords(caller: str, given: Collection[str], allowed: Collection[str]) -> None:
    if unknown := [name for name in given if name not in allowed]:
        raise KeywordError(
            f"{listed(unknown)} does not apply to {caller}. "
            f"Its further keywords are {listed(sorted(allowed))}."
        )


def whole_number(argument: str, value: Any, least: int, most: int | None = None) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        wanted = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{argument} must be a whole number {wanted}, not {value!r}.")
    return int(value)


def number_between(argument: str, value: Any, low: float, high: float) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low < float(value) < high
    ):
        raise InputError(f"{argument} must be a number between {low} and {high}, not {value!r}.")
    return float(value)


def flag(argument: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)
