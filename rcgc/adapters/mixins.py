"""Adding a mixin to PySCF's objects, so that they still copy, pickle and compose."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from types import CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any, TypeVar

from pyscf import lib

T = TypeVar("T")


class override:
    """A method with the signature, defaults and docstring of whichever one it replaces.

    Those differ between PySCF's classes. The body gets the replaced method, already bound, and
    then the caller's arguments as they were given.
    """

    def __init__(self, body: Callable[..., Any]) -> None:
        self._body = body

    def __set_name__(self, owner: type, name: str) -> None:
        self._owner, self._name = owner, name

    def __get__(self, instance: Any, cls: type) -> Any:
        if cls is self._owner:
            return self
        replaced, body = getattr(super(self._owner, cls), self._name), self._body

        @wraps(replaced)
        def method(own: Any, /, *arguments: Any, **options: Any) -> Any:
            return body(own, MethodType(replaced, own), *arguments, **options)

        method.__name__ = self._name
        return method if instance is None else MethodType(method, instance)


def is_composed(cls: type) -> bool:
    """Whether PySCF made this class at run time from a mixin and another class."""
    return lib.misc._registered_classes.get((cls.__name__, cls.__bases__)) is cls


def _recipe(cls: type) -> Any:
    return (cls.__name__, [_recipe(base) for base in cls.__bases__]) if is_composed(cls) else cls


def _from_recipe(recipe: Any) -> type:
    if isinstance(recipe, type):
        return recipe
    return lib.make_class(tuple(map(_from_recipe, recipe[1])), recipe[0])


def new_instance(recipe: Any) -> Any:
    return object.__new__(_from_recipe(recipe))


def reduced(instance: Any, state: Any) -> tuple[Any, ...]:
    """For `__reduce__`: pickle cannot find a composed class by its name."""
    return new_instance, (_recipe(type(instance)),), state


def copy_as(original: Any, cls: type) -> Any:
    """A shallow copy. Add-ons that patched the original with closures now act on the copy."""
    result = lib.view(original, cls)
    rebound: dict[int, Any] = {id(original): result}

    def rebind(value: Any) -> Any:
        if id(value) not in rebound:
            # A closure may lead back to itself.
            rebound[id(value)] = value
            rebound[id(value)] = rebind_new(value)
        return rebound[id(value)]

    def rebind_new(value: Any) -> Any:
        if isinstance(value, MethodType) and value.__self__ is original:
            function, name = value.__func__, value.__name__
            inherited = getattr(type(original), name, None)
            if getattr(inherited, "__wrapped__", inherited) is getattr(
                function, "__wrapped__", function
            ):
                return MethodType(getattr(cls, name), result)
            return MethodType(rebind(function), result)
        if type(value) is partial and any(each is original for each in value.args):
            return partial(value.func, *map(rebind, value.args), **value.keywords)
        if isinstance(value, FunctionType) and value.__closure__:
            return _with_cells(value, [rebind_cell(cell) for cell in value.__closure__])
        return value

    def rebind_cell(cell: CellType) -> CellType:
        try:
            content = cell.cell_contents
        except ValueError:
            return cell
        return cell if (new := rebind(content)) is content else CellType(new)

    vars(result).update({name: rebind(v) for name, v in vars(original).items() if callable(v)})
    return result


def _with_cells(function: FunctionType, cells: list[CellType]) -> FunctionType:
    if all(new is old for new, old in zip(cells, function.__closure__ or (), strict=True)):
        return function
    copy = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, tuple(cells)
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    vars(copy).update(vars(function))
    return copy


def accelerated_base(method: Any) -> Any:
    """The accelerated mean-field object that a later step began from, or None."""
    while method is not None and not hasattr(type(method), "_rcgc"):
        method = vars(method).get("base", vars(method).get("_scf"))
    return method


def arguments_of(plain: Callable[..., Any], *given: Any, **named: Any) -> SimpleNamespace:
    """A call's arguments by name, with their defaults."""
    call = inspect.signature(plain).bind(*given, **named)
    call.apply_defaults()
    return SimpleNamespace(**call.arguments)


@contextmanager
def holding(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Passes a value to the wrappers that PySCF's own code calls meanwhile."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
