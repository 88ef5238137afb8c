"""Designs over a range of orders, to show what each state of the controller buys."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pyhifoo.api.design import design
from pyhifoo.api.result import DesignResult
from pyhifoo.basics.arguments import whole_number
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.basics.wording import safe_digits
from pyhifoo.checking.design_record import OrderResults, Status


@dataclass(frozen=True, repr=False)
class OrderSweep(OrderResults):
    """The designs of `order_sweep`.

    Parameters
    ----------
    results : tuple of DesignResult
        One design for each order, lowest first.
    """

    results: tuple[DesignResult, ...]

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the value against the order, with the lower bound, in `ax` or a new figure."""
        from pyhifoo.plots import plot_order_sweep

        return plot_order_sweep(self, ax=ax)

    def __repr__(self) -> str:
        lines = [f"order  {self.results[0].objective}"]
        for result in self.results:
            fault = "unstable" if not result.stable else "" if result.feasible else "infeasible"
            value = result.problem.kind.show(result.value)
            lines.append(f"{result.order:>5}  {value:<13} {fault}".rstrip())
        if self.lower_bound is not None:
            bound = safe_digits(self.lower_bound, down=True)
            lines.append(f"  any  {bound:<13} lower bound")
        return "\n".join(lines)


def order_sweep(
    plant: Any, objective: Any = None, *, orders: Iterable[int], **options: Any
) -> OrderSweep:
    """Design a controller of each order, starting each from the one before.

    A higher order never has a higher cost, beyond the slack. Ctrl-C returns the designs so far.

    Parameters
    ----------
    plant, objective
        As for `design`.
    orders : iterable of int
        The orders to try, such as ``range(4)``.
    **options
        Passed to each call of `design`, so ``max_time`` and ``starts`` are for each order.
        ``init`` starts the lowest order.

    Returns
    -------
    OrderSweep
    """
    if "order" in options:
        raise TypeError("order_sweep() takes orders, not order")
    results: list[DesignResult] = []
    for order in _rising(orders):
        try:
            results.append(design(plant, objective, order=order, **options))
        except KeyboardInterrupt:  # It came before that design had anything to return.
            if not results:
                raise
            break
        if results[-1].status is Status.INTERRUPTED:
            break
        options["init"] = results[-1]
    return OrderSweep(tuple(results))


def _rising(orders: Any) -> list[int]:
    listed = list(orders) if isinstance(orders, Iterable) else []
    if not listed:
        raise InputError(
            f"orders is {brief(orders)}; expected whole numbers from 0 up, such as range(4)"
        )
    return sorted({whole_number("each of orders", order) for order in listed})
