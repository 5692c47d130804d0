"""Bring the library's warnings and remedies to the terminal, in the command's own words."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from volzoo.cli.output import note

_FLAGS: ContextVar[frozenset[str] | None] = ContextVar("flags", default=None)
_REWORDED = {
    r"dayfirst=True or dayfirst=False": "--dayfirst or --monthfirst",
    r"\blevels?=": "--level ",
    r'\b(decimal|duplicates|gaps|dist)="(\w+)"': r"--\1 \2",
    r"\b(decimal|duplicates|gaps|dist)=": r"--\1 ",
    r"\bweights=": "--weights=",
    r"([Gg]ive) (?:its |one )?(column|sheet|separator|encoding)\b": r"\1 --\2",
    r"use them as they are": "give --returns",
    r"volzoo\.log_returns turns prices into returns": "Leave out --returns",
    r"\blog_returns kept": "volzoo kept",
    r"Drop th[a-z ]*, (?:as )?with y\[\(?y != 0\b.*?\](?: for one series)?": "Give --drop-zeros",
    r"drop the days without trading": "give --drop-zeros",
    r"Raise tune and draws": "Raise --tune and --draws",
    r"(Raise|Lower) (draws|horizon)(?: or paths)?": r"\1 --\2",
    r"Raise target_accept": "Raise --target-accept",
    r"Use fit_ml": "Give --ml",
    r"; see \.\w+": "",
    r"Try more starts, another method or": "Try",
}
# What is left of Python is of no use here. A factory's other keywords are settings of --model.
_PYTHON = re.compile(
    r"\b(method|priors|paths|keep_paths|log_likelihood|model|future|innovations|criterion|name|starts)="
    r"|\b(volzoo|vz|pm|arviz)\.\w|(?<![\w.])\.[a-z_]{3,}|\by\[|`|\battribute\b|\bvalue_at_risk\b"
)


def offer(flags: Iterable[str]) -> None:
    """Say which flags the running command has."""
    _FLAGS.set(frozenset(flags))


def _is_usable(sentence: str) -> bool:
    flags, offered = set(re.findall(r"--[a-z][a-z-]*", sentence)), _FLAGS.get()
    return not _PYTHON.search(re.sub(r"'[^']*'", "", sentence)) and (
        offered is None or flags <= offered
    )


def as_options(message: str) -> str:
    """Reword a message, and leave out any remedy that this command does not offer."""
    for pattern, replacement in _REWORDED.items():
        message = re.sub(pattern, replacement, message)
    cause, *rest = re.split(r"(?<=\.) (?=[A-Z])", message)
    return " ".join([cause, *filter(_is_usable, rest)])


def warn_about(subject: str, message: str, kept: list[str] | None = None) -> None:
    """Print a warning, and add it to `kept`. One that is there already is not printed again."""
    line = f"{subject}: {as_options(message)}" if subject else as_options(message)
    if kept is None or line not in kept:
        note(f"Warning: {line}")
        (kept if kept is not None else []).append(line)


@contextmanager
def about(subject: str, kept: list[str] | None = None) -> Iterator[None]:
    """Print each warning in this block once, under the name of the model or file that it concerns."""
    seen = [] if kept is None else kept
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: warn_about(subject, str(message), seen)
        yield
