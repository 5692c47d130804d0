"""The immutable parts of a specification, and their JSON form."""

import dataclasses
import importlib
import json
from typing import Any, ClassVar

from volzoo.errors import InputError


@dataclasses.dataclass(frozen=True)
class Component:
    """A frozen dataclass of numbers, strings, tuples and other components.

    Equal components share compiled code. Results store the class's name and its fields, so those
    of the library's own classes are part of the saved format.
    """

    _classes: ClassVar[dict[str, type["Component"]]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        Component._classes[cls._stored_name()] = cls

    @classmethod
    def _is_ours(cls) -> bool:
        return cls.__module__.partition(".")[0] == __name__.partition(".")[0]

    @classmethod
    def _stored_name(cls) -> str:
        return cls.__name__ if cls._is_ours() else f"{cls.__module__}.{cls.__qualname__}"

    def to_json(self) -> str:
        return json.dumps(self, default=_fields)


def added[T](default: T) -> T:
    """Declare a field that earlier files lack. It is stored only where it differs from `default`."""
    return dataclasses.field(default=default, metadata={"added": True})


def foreign_classes(component: Component) -> list[str]:
    """Name the classes from outside the library that a component is made of."""
    parts = [x for x in _fields(component).values() if isinstance(x, Component)]
    own = [] if component._is_ours() else [type(component).__name__]
    return own + [name for part in parts for name in foreign_classes(part)]


def _fields(component: Component) -> dict[str, Any]:
    fields = {
        field.name: getattr(component, field.name)
        for field in dataclasses.fields(component)
        if not (field.metadata.get("added") and getattr(component, field.name) == field.default)
    }
    return {"component": component._stored_name(), **fields}


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _component(fields: dict[str, Any]) -> Component:
    name = fields.pop("component")
    importlib.import_module("volzoo._public")  # Defines the library's own classes.
    if name not in Component._classes:
        raise InputError(f"This result uses the class {name}. Define or import it first.")
    return Component._classes[name](**{key: _tuples(value) for key, value in fields.items()})


def from_json(text: str) -> Any:
    """Rebuild a component. Only classes derived from `Component` are ever called."""
    return json.loads(text, object_hook=_component)
