"""The errors and warnings that volzoo raises, and the checks that most arguments need."""

import contextlib
import difflib
import numbers
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from volzoo.base.messages import Message, Remedy, message_of


class _WithRemedies(Exception):
    """Takes a cause and any remedies, and keeps them apart as `cause` and `remedies`."""

    def __init__(self, cause: object = "", *remedies: Remedy | str) -> None:
        super().__init__(Message(cause, *remedies))

    @property
    def cause(self) -> str:
        """What is wrong."""
        return message_of(self).cause

    @property
    def remedies(self) -> list[str]:
        """What to do about it, a sentence each."""
        return [str(remedy.worded()) for remedy in message_of(self).remedies]


class InputError(_WithRemedies, ValueError):
    """Data or an argument cannot be used. The message names the cause and the remedy."""


class KeywordError(InputError, TypeError):
    """A keyword does not apply to this function."""


class DataWarning(_WithRemedies, UserWarning):
    """The data are usable, but may not be what was meant."""


class StalePricesWarning(DataWarning):
    """Many prices repeat the one before."""


class ConvergenceWarning(_WithRemedies, UserWarning):
    """A sampler, an optimiser or an estimate should not be trusted as it stands."""


class DicWarning(ConvergenceWarning):
    """The posterior mean is no place at which to measure the deviance."""


class TasksWarning(ConvergenceWarning):
    """Counts the fits that failed or warned, among many."""


class ApproximationWarning(_WithRemedies, UserWarning):
    """A result rests on an approximation to the model's likelihood."""


def warn(cause: str, category: type[Warning], *remedies: Remedy | str) -> None:
    """Warn at the first caller outside the library."""
    # A warning at the end of one of our `with` blocks passes through contextlib.
    inside = str(Path(__file__).parents[1]), contextlib.__file__.removesuffix(".py")
    warnings.warn(category(Message(cause, *remedies)), skip_file_prefixes=inside)


@contextlib.contextmanager
def about(subject: str, kept: list[Message] | None = None) -> Iterator[None]:
    """Give this block's warnings under the name of the model or file that they concern.

    They are added to `kept`, and those that it has already are not given again.
    """
    kept = [] if kept is None else kept
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            yield
    finally:
        for warning in caught:
            message = message_of(warning.message).after(f"{subject}: " if subject else "")
            if message not in kept:
                kept.append(message)
                is_ours = issubclass(warning.category, _WithRemedies)
                warn(message, warning.category if is_ours else UserWarning)


@contextlib.contextmanager
def held_back() -> Iterator[list[Message]]:
    """Give this block's warnings at its end, but for those that it adds to the list."""
    dropped = list[Message]()
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            yield dropped
    finally:
        for warning in caught:
            if (message := message_of(warning.message)) not in dropped:
                warn(message, warning.category)


@contextlib.contextmanager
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


def likely_match(name: Any, choices: Collection[Any]) -> str:
    """Return a sentence that names the choice which a misspelt name most resembles, or none."""
    by_spelling = {str(x).casefold(): x for x in choices}
    near = difflib.get_close_matches(str(name).casefold(), by_spelling, n=1)
    return f"Did you mean {by_spelling[near[0]]!r} for {name!r}? " if near else ""


def check_choice(argument: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | numbers.Integral) or value not in choices:
        remedy = f"{likely_match(value, choices)}Choose from {listed(choices)}."
        raise InputError(f"Unknown {argument} {value!r}.", remedy)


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
