"""pandapower's characteristics, built again from their points rather than from a named class."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

_MODULE = "pandapower.control.util.characteristic"
_CLASSES = ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic")
_SETTINGS = ("kind", "fill_value", "bounds_error", "extrapolate")
_MOST_POINTS = 10_000


def rebuilt(stored: dict[str, Any]) -> Any:
    """The characteristic; None for any other object, or one that is not sound."""
    from pandapower.control.util import characteristic as classes

    name = stored.get("_class")
    if stored.get("_module") != _MODULE or name not in _CLASSES:
        return None
    try:
        state = stored["_object"]
        state = _plain(json.loads(state) if isinstance(state, str) else state)
        logarithmic = name == "LogSplineCharacteristic"
        x, y = (
            np.power(10.0, state[f"_{axis}"]) if logarithmic else np.array(state[axis], dtype=float)
            for axis in ("x_vals", "y_vals")
        )
        settings = state.get("kwargs", {key: state[key] for key in _SETTINGS if key in state})
        order = settings.get("kind", "")
        if (
            x.size > _MOST_POINTS
            or settings.keys() - _SETTINGS
            or (not isinstance(order, str) and order > 5)
        ):
            return None
        if name != "Characteristic":
            usual = "Pchip" if logarithmic else "interp1d"
            settings = {"interpolator_kind": state.get("interpolator_kind", usual), **settings}
        curve = getattr(classes, name)(None, x, y, **settings)
        curve(x[0])
        if name != "Characteristic":
            curve._interpolator = None
        curve.index = int(state.get("index") or 0)
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError):
        return None
    return curve


def _plain(item: Any) -> Any:
    """Numbers, arrays and tuples without the wrapping that names their type."""
    if isinstance(item, list):
        return [_plain(child) for child in item]
    if not isinstance(item, dict):
        return item
    if "_class" not in item:
        return {key: _plain(child) for key, child in item.items()}
    content = item.get("_object")
    if item["_class"] == "Series":
        return json.loads(str(content))["data"]
    return tuple(_plain(content)) if item["_class"] == "tuple" else _plain(content)
