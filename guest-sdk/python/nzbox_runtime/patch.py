"""Puts Python functions in the place of built-in ones."""

from collections.abc import Callable
from types import ModuleType
from typing import Any


def replace(module: ModuleType, *functions: Callable[..., Any], **renamed: Callable[..., Any]) -> None:
    for name, function in ({function.__name__: function for function in functions} | renamed).items():
        # A built-in that is stored in a class, as logging stores time.localtime, does not turn into a method.
        setattr(module, name, staticmethod(function))
        exported = vars(module).get("__all__")
        if exported is not None and name not in exported and not name.startswith("_"):
            exported.append(name)


def assign(target: object, **values: object) -> None:
    """Sets attributes that are private, constant or unknown to the type checker."""
    for name, value in values.items():
        setattr(target, name, value)
