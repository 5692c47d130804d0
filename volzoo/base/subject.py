"""What a series is called and what unit it has, for labels and reports."""

import base64
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

UNITS = ("percent", "decimal")
_STAMP, _MARKED_ROWS, _MOST_MARKS = "volzoo_unit", 128, 4096


def stamp(returns: Any, unit: str) -> None:
    """Note the unit of pandas' returns. Attributes outlive a change of scale, so some values go too."""
    rows = returns.to_numpy()[:: max(len(returns) // _MARKED_ROWS, returns.size // _MOST_MARKS, 1)]
    marks = rows[np.isfinite(rows) & (rows != 0)].astype("<f8")
    returns.attrs[_STAMP] = f"{unit} {base64.b64encode(marks.tobytes()).decode()}"


class Subject(NamedTuple):
    """`unit` is one of `UNITS` for returns whose unit is known, and else empty."""

    name: str = ""
    unit: str = ""

    @classmethod
    def of_series(cls, y: Any, values: np.ndarray) -> Self:
        unit, _, marks = str(getattr(y, "attrs", {}).get(_STAMP, "")).partition(" ")
        unchanged = np.isin(np.frombuffer(base64.b64decode(marks), "<f8"), values).any()
        named = (
            getattr(y, "name", None)
            if np.ndim(y) == 1
            else next(iter(getattr(y, "columns", ())), None)
        )
        # A simulated series is called y, which says nothing.
        known = isinstance(named, str) and named != "y" and values.shape[1:] == (1,)
        return cls(str(named) * known, unit * bool(unchanged))

    @classmethod
    def in_attrs(cls, attrs: Mapping[Any, Any]) -> Self:
        return cls(*(str(attrs.get(f"series_{field}", "")) for field in cls._fields))

    @property
    def attrs(self) -> dict[str, str]:
        return {f"series_{field}": x for field, x in self._asdict().items() if x}

    def label(self, quantity: str = "", asset: Any = None, power: int = 1) -> str:
        """Name the series itself, or a quantity in the series' unit to that power."""
        name = self.name if asset is None else str(asset)
        quantity = quantity or ("return" if self.unit else "" if name else "value")
        unit = {"percent": ", %" + "²" * (power - 1), "decimal": ", decimal"}.get(self.unit, "")
        return f"{quantity}{' of ' * bool(quantity and name)}{name}{unit}"
