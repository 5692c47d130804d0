"""The independence sampler where it is the quickest, with the default behind it."""

from collections.abc import Mapping
from typing import ClassVar

from volzoo.inference.samplers.base import Method
from volzoo.inference.samplers.independence import Independence
from volzoo.inference.samplers.tempering import NutsOrTempering
from volzoo.inference.target import Target

# With more, few proposals are accepted, and NUTS is about as quick.
_MOST_PARAMETERS = 12


class IndependenceOrNuts(Independence):
    efforts: ClassVar[tuple[int, ...]] = (1,)
    fallback: ClassVar[type[Method]] = NutsOrTempering

    @classmethod
    def objection(cls, target: Target) -> str | None:
        if target.size > _MOST_PARAMETERS or not target.can_be_searched:
            return "NUTS suits the model better"
        return super().objection(target)

    def successor(self) -> type[Method]:
        return NutsOrTempering


def quickest(offered: Mapping[str, type[Method]]) -> type[Method]:
    """Return the sampler of method="quick". A family's own default is kept."""
    is_general = offered["auto"] is NutsOrTempering and offered.get("independence") is Independence
    return IndependenceOrNuts if is_general else offered["auto"]
