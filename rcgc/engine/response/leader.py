"""One rank runs a solver, and the others only join in its products.

A solver magnifies differences in the last digit, so ranks that each ran it would part ways.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from rcgc.engine.ranks import Ranks

P = ParamSpec("P")
T = TypeVar("T")


class Leader:
    def __init__(self, ranks: Ranks) -> None:
        self._ranks, self._is_in_product = ranks, False
        self._products: list[Callable[..., Any]] = []

    def collective(self, product: Callable[P, T]) -> Callable[P, T]:
        """Every rank lists the same products. Calling the result makes all of them run this one."""
        number = len(self._products)
        self._products.append(product)

        def announced(*given: P.args, **named: P.kwargs) -> T:
            self._ranks.from_root((number, (given, named)))
            self._is_in_product = True
            result = product(*given, **named)
            self._is_in_product = False
            return result

        return announced

    def run(self, solve: Callable[[], T]) -> T:
        """Every rank gets rank 0's result or error."""
        if self._ranks.rank:
            return self._follow()
        try:
            result = solve()
        except Exception as error:
            # The others have met a product's error themselves.
            if not self._is_in_product:
                self._ranks.from_root((None, error))
            raise
        self._ranks.from_root((None, result))
        return result

    def _follow(self) -> Any:
        while True:
            message: Any = self._ranks.from_root(None)
            number, content = message
            if number is not None:
                self._products[number](*content[0], **content[1])
            elif isinstance(content, Exception):
                raise content
            else:
                return content
