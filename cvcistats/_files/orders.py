"""The order of a column's categories, where each part of a table declares its own."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import chain, pairwise
from typing import Any


def common_order(orders: Sequence[Sequence[Any]]) -> tuple[Any, ...] | None:
    """Return all the categories in order, or None if the parts disagree or leave it open."""
    steps = {step for order in orders for step in pairwise(order)}
    sorter = TopologicalSorter(dict.fromkeys(chain(*orders), ()))
    for lower, higher in steps:
        sorter.add(higher, lower)
    try:
        order = tuple(sorter.static_order())
    except CycleError:
        return None
    return order if steps.issuperset(pairwise(order)) else None
