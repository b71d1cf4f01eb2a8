"""Carry a library's own objects through a checkpoint: save their attributes, and put them into a new object."""

from collections.abc import Callable, Iterable
from typing import Any

from ..runs.protocol import UnfitState

# The names of the attributes that hold an object's state. It is None for a value that is saved as it is.
Attributes = Callable[[Any], Iterable[str] | None]

_CLASS = "__class__"


def taken_apart(value: Any, attributes: Attributes) -> Any:
    if (names := attributes(value)) is not None:
        return {_CLASS: type(value).__name__, **{name: taken_apart(getattr(value, name), attributes) for name in names}}
    if isinstance(value, dict):
        return {key: taken_apart(item, attributes) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(taken_apart(item, attributes) for item in value)
    return value


def refilled(new: Any, saved: Any) -> Any:
    """What `taken_apart` was given, made from the objects of a `new` value of its kind. Those are changed."""
    if isinstance(saved, dict) and _CLASS in saved:
        if type(new).__name__ != saved[_CLASS]:
            raise UnfitState(f"it has {type(new).__name__} where they have {saved[_CLASS]}")
        for name in saved.keys() - {_CLASS}:
            setattr(new, name, refilled(getattr(new, name, None), saved[name]))
        return new
    if isinstance(saved, dict):
        return {key: refilled(new.get(key) if isinstance(new, dict) else None, item) for key, item in saved.items()}
    if isinstance(saved, list | tuple):
        fits = isinstance(new, list | tuple) and len(new) == len(saved)
        items = [refilled(new[index] if fits else None, item) for index, item in enumerate(saved)]
        return type(new)(*items) if fits and hasattr(new, "_fields") else type(saved)(items)
    return saved
