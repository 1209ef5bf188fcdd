"""Adding a mixin to PySCF's objects, so that they still copy, pickle and compose."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial, wraps
from types import CellType, FunctionType, MethodType, SimpleNamespace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from pyscf import lib

T = TypeVar("T")

our_grids: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
"""The grids that accelerated objects hold, each with that object's pairs and settings."""


class override:
    """A method with the signature, defaults and docstring of whichever one it replaces.

    Those differ between PySCF's classes. The body gets the replaced method, already bound, and
    then the caller's arguments as they were given.
    """

    def __init__(self, body: Callable[..., Any]) -> None:
        self._body = body
        # The method that was replaced last, and ours for it. A small SCF asks in every cycle.
        self._latest: tuple[Any, Any] = self, None

    def __set_name__(self, owner: type, name: str) -> None:
        self._owner, self._name = owner, name

    def __get__(self, instance: Any, cls: type) -> Any:
        if cls is self._owner:
            return self
        replaced, (known, method) = getattr(super(self._owner, cls), self._name), self._latest
        if replaced is not known:
            method = self._standing_for(replaced)
            self._latest = replaced, method
        return method if instance is None else MethodType(method, instance)

    def _standing_for(self, replaced: Any) -> Any:
        owner, name, body = self._owner, self._name, self._body

        def run(own: Any, /, *arguments: Any, **options: Any) -> Any:
            return body(own, getattr(super(owner, own), name), *arguments, **options)

        method = wrapper_around(replaced, run)
        method.__name__ = name
        return method


def wrapper_around(replaced: Any, run: Callable[..., Any]) -> Any:
    @wraps(replaced)
    def wrapper(*given: Any, **named: Any) -> Any:
        return run(*given, **named)

    return wrapper


# Other people's wrappers copy the attributes of ours, but not its code.
_OUR_CODE = wrapper_around(print, print).__code__


def without_our_wrapper(function: Any) -> Any:
    while type(function) is FunctionType and function.__code__ is _OUR_CODE:
        function = vars(function)["__wrapped__"]
    return function


def beneath(instance: Any, name: str) -> Any:
    """The method that our hook stands in front of, or the object's own if there is no hook."""
    for cls in type(instance).__mro__:
        held = vars(cls).get(name)
        if isinstance(held, override):
            return getattr(super(cls, instance), name)
        if without_our_wrapper(held) is not held:
            return without_our_wrapper(held)
    return getattr(instance, name, None)


class Facade:
    """An object with some attributes changed, for one function to see. Its methods see none."""

    def __init__(self, behind: Any, **changes: Any) -> None:
        vars(self).update(changes, _behind=behind)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._behind, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._behind, name, value)


def claim_grids(mf: Any) -> None:
    for name in ("grids", "nlcgrids"):
        if type(grids := vars(mf).get(name)).__name__ == "Grids":
            our_grids[grids] = mf._rcgc


def with_globals(function: Any, names: dict[str, Any]) -> FunctionType:
    """A copy of a function that looks up its global names elsewhere."""
    copy = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def is_composed(cls: type) -> bool:
    """Whether PySCF made this class at run time from a mixin and another class."""
    made = getattr(lib.misc, "_registered_classes", {})
    return made.get((cls.__name__, cls.__bases__)) is cls or cls.__module__ == lib.misc.__name__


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
        own = getattr(method, "__dict__", {})
        method = own.get("base", own.get("_scf"))
    return method


def arguments_of(plain: Callable[..., Any], *given: Any, **named: Any) -> SimpleNamespace:
    """A call's arguments by name, with their defaults."""
    if type(plain) is MethodType:
        given = (plain.__self__, *given)
        plain = plain.__func__
    call = _signature(plain).bind(*given, **named)
    call.apply_defaults()
    return SimpleNamespace(**call.arguments)


_signature = lru_cache(maxsize=256)(inspect.signature)


@contextmanager
def holding(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Passes a value to the wrappers that PySCF's own code calls meanwhile."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
