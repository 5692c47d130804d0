"""Bring the library's warnings and remedies to the terminal, in the command's own words."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from volzoo.base.messages import Code, Setting, message_of
from volzoo.cli.output import note

_FLAGS: ContextVar[frozenset[str] | None] = ContextVar("flags", default=None)
# The flags that are not named as their keywords are.
_FLAG_OF = {"levels": "--level", "drift": "--no-drift"}
_RENAMED = {
    Setting("dayfirst", True): "--dayfirst",
    Setting("dayfirst", False): "--monthfirst",
    Setting("drift", False): "--no-drift",
    Setting("weights", -1): "--weights=-1",
}
# By action, the flag that does it and the words that ask for that.
_ACTIONS = {
    "drop_zeros": ("--drop-zeros", "Give --drop-zeros."),
    "mask_zeros": ("--mask-zeros", "Give --mask-zeros, which takes that asset as closed then."),
    "update": ("--model", "Bring the fit up to date with volzoo update."),
    "take_as_prices": ("--returns", "Leave out --returns."),
    "take_as_returns": ("--returns", "If these are already returns, give --returns."),
    "maximise": ("--ml", "Give --ml."),
}


def offer(flags: Iterable[str]) -> None:
    """Say which flags the running command has."""
    _FLAGS.set(frozenset(flags))


def in_flags(part: Setting | Code) -> str | None:
    """Return a part of a remedy as the running command takes it, or None if it does not."""
    if isinstance(part, Code):
        flag, words = _ACTIONS.get(part.action, ("", None))
    else:
        flag = _FLAG_OF.get(part.keyword, f"--{part.keyword.replace('_', '-')}")
        words = _RENAMED.get(part, flag if part.value is None else f"{flag} {part.value}")
    offered = _FLAGS.get()
    return words if offered is None or flag in offered else None


def as_options(problem: BaseException | str) -> str:
    return message_of(problem).worded(in_flags)


@contextmanager
def printing_warnings() -> Iterator[None]:
    """Print each warning in this block once."""
    printed = set[str]()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if (line := as_options(message)) not in printed:
            printed.add(line)
            note(f"Warning: {line}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
