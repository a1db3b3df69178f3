"""A change to a case, as data. `changes/resolve.py` applies them, whatever route they came by."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from kronflow.model.types import Label

ElementKind = Literal["unit", "load", "branch", "any", "case"]


@dataclass(frozen=True, eq=False)
class Change:
    """A new value for one quantity, either of all elements of a kind or of those that are named.

    | element | quantities                                                                      |
    | unit    | table, fleet, in_service, available_mw, minimum_mw, p_mw, c1                    |
    | load    | p_mw, q_mvar, demand_mw, area_mw; the factors load_scale, q_scale, noise, factor|
    | branch  | in_service, flow_limit, limit_mva, limit_mw, max_loading_percent                |
    | any     | in_service, of the element of any kind that has the label                       |
    | case    | ignore, loss, period                                                            |
    """

    element: ElementKind
    quantity: str
    value: Any = None
    by_label: Mapping[Label, Any] = field(default_factory=dict)
    by_period: bool = False
    """Whether each value is an array over the periods, in which NaN changes nothing."""
    source: str = ""
    """The flag, key or file that asked for it, for messages."""
