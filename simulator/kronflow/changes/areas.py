"""Load by area, spread over each area's loads in proportion to the case's."""

from __future__ import annotations

import numpy as np

from kronflow.grid.case import Case
from kronflow.io.tables.cells import LabelIndex
from kronflow.model.change import Change
from kronflow.model.errors import InputError, suggest
from kronflow.model.number_formats import listed
from kronflow.model.types import Complexes, Floats, Ints, Label
from kronflow.model.wording import Note, naming


def areas_of(case: Case) -> list[Label]:
    areas = None if case.network is None else case.network.bus_areas
    return [area for area in dict.fromkeys(areas or ()) if area is not None]


def area_factors(case: Case, mva: Complexes, change: Change, scale: float) -> Floats:
    """By period and load: the factor on `mva` that gives each area `scale` times its demand."""
    places, of_load = _places(case, change), _area_of_each_load(case)
    supplied = case.require_network("load by area").loads.node >= 0
    factors = np.ones((len(next(iter(change.by_label.values()))), len(mva)))
    for place, name in places.items():
        own, demand_mw = of_load == place, scale * change.by_label[name]
        if (own_mw := float(mva.real @ (own & supplied))) > 0:
            factors[:, own] = demand_mw[:, None] / own_mw
        elif demand_mw.any() or own_mw < 0:
            raise InputError(
                f"Area {name} of {case.name} has no load over which to spread demand_mw:{name}. "
                "Give its buses some load in the case, or give p_load_mw for single loads.",
                elements=[name],
            )
    return factors


def notes_on_other_areas(case: Case, change: Change) -> list[Note]:
    areas, loads = areas_of(case), case.require_network("load by area").loads
    others = set(_area_of_each_load(case)[loads.mva != 0].tolist()) - _places(case, change).keys()
    names = [f"area {areas[k]}" if k >= 0 else "the buses without an area" for k in sorted(others)]
    words = naming(names, "The profile gives no load for {}, where it stays as in the case.")
    return [Note("area_unchanged", words)] if names else []


def _places(case: Case, change: Change) -> dict[int, Label]:
    """The names that the change uses, by their position among the case's areas."""
    if not (areas := areas_of(case)):
        raise InputError(
            f"The profile gives the load of {listed('area', change.by_label)}, but "
            f"{case.name} has no areas. Give its buses an area, or add the series up with "
            '--column "HEADING=demand_mw".',
            elements=change.by_label,
        )
    index = LabelIndex(areas)
    places: dict[int, Label] = {}
    for name in change.by_label:
        if (place := index.find(name)) is None:
            cure = suggest(name, areas)
            raise InputError(f"{case.name} has no area '{name}'. {cure}", elements=[name])
        if place in places:
            raise InputError(f"'{name}' and '{places[place]}' are the same area. Keep one.")
        places[place] = name
    return places


def _area_of_each_load(case: Case) -> Ints:
    """Its position among the case's areas, or -1."""
    network = case.require_network("load by area")
    position: dict[Label | None, int] = {area: k for k, area in enumerate(areas_of(case))}
    by_bus = np.array([position.get(area, -1) for area in network.bus_areas or ()], dtype=np.intp)
    return by_bus[network.loads.bus]
