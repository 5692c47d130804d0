"""The immutable parts of a specification, and their JSON form."""

import dataclasses
import json
import sys
from typing import Any, ClassVar

from volzoo.base.errors import InputError


@dataclasses.dataclass(frozen=True)
class Component:
    """A frozen dataclass of numbers, strings, tuples and other components.

    Equal components share compiled code. Results store the class's name and its fields, so those
    of the library's own classes are part of the saved format.
    """

    _classes: ClassVar[dict[str, type["Component"]]] = {}
    _is_ours: ClassVar[bool]
    _stored_name: ClassVar[str]

    def __init_subclass__(cls, stored_as: str | None = None, **kwargs: Any) -> None:
        """A class that has been renamed gives the name that saved files know it by as `stored_as`."""
        super().__init_subclass__(**kwargs)
        cls._is_ours = cls.__module__.partition(".")[0] == __name__.partition(".")[0]
        own = cls.__name__ if cls._is_ours else f"{cls.__module__}.{cls.__qualname__}"
        cls._stored_name = stored_as or own
        Component._classes[cls._stored_name] = cls

    def to_json(self) -> str:
        return json.dumps(self, default=_fields)


def added[T](default: T) -> T:
    """Declare a field that earlier files lack. It is stored only where it differs from `default`."""
    return dataclasses.field(default=default, metadata={"added": True})


def foreign_classes(component: Component) -> list[str]:
    """Name the classes from outside the library that a component is made of."""
    parts = [x for x in _fields(component).values() if isinstance(x, Component)]
    own = [] if component._is_ours else [type(component).__name__]
    return own + [name for part in parts for name in foreign_classes(part)]


def _fields(component: Component) -> dict[str, Any]:
    fields = {
        field.name: getattr(component, field.name)
        for field in dataclasses.fields(component)
        if not (field.metadata.get("added") and getattr(component, field.name) == field.default)
    }
    return {"component": component._stored_name, **fields}


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _component(fields: dict[str, Any]) -> Component:
    name = fields.pop("component")
    # The library's own classes appear as its public names are loaded.
    library = sys.modules[__name__.partition(".")[0]]
    for public in library.__all__:
        if name not in Component._classes:
            getattr(library, public)
    if name not in Component._classes:
        raise InputError(f"This result uses the class {name}. Define or import it first.")
    return Component._classes[name](**{key: _tuples(value) for key, value in fields.items()})


def from_json(text: str) -> Any:
    """Rebuild a component. Only classes derived from `Component` are ever called."""
    return json.loads(text, object_hook=_component)
