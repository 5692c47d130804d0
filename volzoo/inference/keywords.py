"""Refuse, before any work, a keyword that the chosen sampler would not take."""

from collections.abc import Iterator, Mapping
from typing import Any

import pymc as pm

from volzoo.base.errors import KeywordError, listed
from volzoo.compat.pymc_steps import keywords_of_sample, keywords_of_steps, may_run_step_methods
from volzoo.core.registry import ENTRIES, function_named
from volzoo.inference.samplers.base import Method

# The methods that choose a sampler, and so may change it or extend its run without a word.
CHOOSING_METHODS = ("auto", "quick")


def _with_fallback(kind: type[Method]) -> list[type[Method]]:
    return [kind] if kind.fallback is None else [kind, kind.fallback]


def own_options(kind: type[Method]) -> set[str]:
    """Return the options of a method, and of the one that it hands over to."""
    return {name for each in _with_fallback(kind) for name in each.option_names()}


def _subclasses(kind: type[Method]) -> Iterator[type[Method]]:
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _all_methods() -> Iterator[type[Method]]:
    # A family's samplers are defined only once the family has been imported.
    for name in ENTRIES:
        function_named(name)
    return _subclasses(Method)


def _owner(name: str, offered: Mapping[str, type[Method]]) -> str:
    """Say where a keyword belongs, if anywhere."""
    if methods := [method for method, kind in offered.items() if name in kind.option_names()]:
        named = [method for method in methods if method not in CHOOSING_METHODS] or methods
        choices = " or ".join(f'method="{method}"' for method in named)
        return f"It belongs to {choices}. Choose that, or leave it out."
    if titles := [kind.title for kind in _all_methods() if name in kind.option_names()]:
        return f"It belongs to the {titles[0]} sampler, which this model lacks. Leave it out."
    if name == "max_treedepth" and "nuts" in offered:
        return 'It belongs to method="nuts", as in nuts={"max_treedepth": 12}.'
    if name in {"step", *keywords_of_steps()} and "nuts" in offered:
        return (
            'It belongs to PyMC\'s step methods, which method="nuts" runs with nuts_sampler="pymc".'
        )
    return "Leave it out."


def check_sampler_keywords(
    method: str, offered: Mapping[str, type[Method]], model: pm.Model, keywords: Mapping[str, Any]
) -> None:
    kind = offered[method]
    options = own_options(kind) - {"keep_paths"}
    allowed = options | keywords_of_sample()
    if "nuts" not in options:
        allowed.remove("step")
    elif may_run_step_methods(model, keywords):
        allowed |= keywords_of_steps()
    for name in keywords:
        if name not in allowed:
            further = f"{listed(sorted(options))} and " if options else ""
            raise KeywordError(
                f'{name!r} does not apply to method="{method}" for this model, whose keywords are '
                f"{further}those of pymc.sample. {_owner(name, offered)}"
            )
