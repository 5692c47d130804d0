"""What the reader of a risk report wants to know, checked before any model is fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from volzoo.base.errors import InputError, check_choice, flag, number_between, whole_number
from volzoo.base.messages import Remedy, Setting
from volzoo.base.subject import UNITS, Subject
from volzoo.core.specification import Specification
from volzoo.forecasting.forecast import check_horizon, check_room_for_paths

FEWEST_PATHS = 4000


@dataclass(frozen=True)
class Question:
    """`weights` are in the assets' order. `periods` is the length of the backtest.

    A `book` takes the place of `weights`, `value` and `unit`.
    """

    level: float = 0.99
    horizon: int = 10
    weights: Sequence[float] | float | None = None
    value: float | None = None
    unit: str | None = None
    periods: int = 250
    seed: Any = None
    future: Mapping[str, Any] | None = None
    drift: bool = True
    book: Any = None
    previous_fit: Any = None
    previous_book: Any = None

    @property
    def horizons(self) -> list[int]:
        return sorted({1, self.horizon})

    @property
    def has_money(self) -> bool:
        return self.book is not None or self.value is not None

    def __post_init__(self) -> None:
        flag("drift", self.drift)
        check_horizon(self.horizon)
        whole_number("periods", self.periods, 0)
        if number_between("level", self.level, 0, 1) < 0.5:
            raise InputError(
                "The level is the confidence, and not the tail's probability.",
                Remedy("Give ", Setting("level", round(1 - self.level, 12)), "."),
            )
        if self.book is not None and any(
            x is not None for x in (self.weights, self.value, self.unit)
        ):
            raise InputError(
                "A book has its own holdings and values.",
                Remedy(
                    "Leave out ",
                    Setting("weights"),
                    ", ",
                    Setting("value"),
                    " and ",
                    Setting("unit"),
                    ".",
                ),
            )
        if self.unit is not None:
            check_choice("unit", self.unit, UNITS)
        if self.value is not None and number_between("value", self.value, -np.inf, np.inf) <= 0:
            raise InputError(
                "A position's worth must be positive.",
                Remedy("Give a positive ", Setting("value"), "."),
                Remedy("For a short position, add ", Setting("weights", -1), "."),
            )

    def check_unit(self, subject: Subject) -> None:
        if self.unit is not None and subject.unit not in ("", self.unit):
            raise InputError(
                f"These returns are in {subject.unit}.", Remedy("Leave out ", Setting("unit"), ".")
            )
        wants_money = self.value is not None or (
            self.previous_fit is not None and self.book is None
        )
        if wants_money and not (subject.unit or self.unit):
            percent, decimal = (Setting("unit", unit) for unit in UNITS)
            raise InputError(
                "Amounts of money need the returns' unit.",
                Remedy("Give ", percent, " or ", decimal, "."),
            )

    def check_model(self, specification: Specification, draws: int) -> None:
        """Refuse a model whose fit of so many draws could not give the answer."""
        if specification.quantity.is_measure:
            specification.quantity.require_losses("value at risk")
        self.check_unit(specification.subject)
        if self.book is not None:
            self.book._match(specification.data["y"], quiet=True).require_same_end()
        check_room_for_paths(specification.family, max(draws, FEWEST_PATHS), self.horizon)
