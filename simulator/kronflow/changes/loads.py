"""The loads and the fixed outputs of each period."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kronflow.changes.areas import area_factors, notes_on_other_areas
from kronflow.changes.labels import ElementFinder
from kronflow.grid.case import Case
from kronflow.grid.unapplied import NET_DEMAND, netted, unscaled
from kronflow.model.change import Change
from kronflow.model.errors import InputError
from kronflow.model.number_formats import listed
from kronflow.model.types import Complexes, Floats, Label
from kronflow.model.wording import Note, naming

_LARGEST_PLACE = 100_000
"""A load whose label is a smaller whole number takes that place in one stream of random numbers."""


@dataclass(frozen=True, eq=False)
class Loads:
    """Arrays have a row for each period, and `outputs_mva` has one for all unless it varies."""

    mva: Complexes
    outputs_mva: Complexes
    unplaced_mw: Floats
    """Demand that stands at no bus, as all does in a case with no network. NaN if it is unknown."""
    factors: tuple[float, float] | None
    """As `Case.load_factors`."""
    notes: list[Note] = field(default_factory=list)

    def scaled(self, p_factor: Any, q_factor: Any) -> Loads:
        """By one factor, or one for each period."""
        p_factor, q_factor = np.reshape(p_factor, (-1, 1)), np.reshape(q_factor, (-1, 1))
        mva = np.empty(np.broadcast_shapes(self.mva.shape, p_factor.shape), dtype=complex)
        mva.real, mva.imag = p_factor * self.mva.real, q_factor * self.mva.imag
        return replace(self, mva=mva, unplaced_mw=p_factor[:, 0] * self.unplaced_mw)


class LoadResolver:
    """Single loads are set first. The level of all loads follows, then noise, then the profile."""

    def __init__(
        self, finder: ElementFinder, changes: Sequence[Change], uses_network: bool
    ) -> None:
        self.finder, self.case, self.uses_network = finder, finder.case, uses_network
        self.fixed = [c for c in changes if c.element == "load" and not c.by_period]
        self.series = [c for c in changes if c.element == "load" and c.by_period]
        self.single_loads = [c for c in self.series if c.quantity in ("p_mw", "q_mvar")]
        self.output_series = [c for c in changes if (c.element, c.quantity) == ("unit", "p_mw")]

    def own_loads(self) -> Loads:
        """Before any profile."""
        loads = _base_loads(self.case)
        for change in self.fixed:
            if change.by_label:
                loads = replace(loads, mva=self._set(loads.mva.copy(), change, 1.0))
        for level, q_scale in _levels(self.fixed):
            loads = self._at_level(loads, level, q_scale)
        for change in self.fixed:
            if change.quantity == "noise":
                loads = self._with_noise(loads, *change.value)
            elif change.quantity == "factor":
                loads = loads.scaled(change.value, change.value)
        return loads

    def over_time(self, own: Loads, periods: Sequence[Label]) -> Loads:
        """The case's loads are scaled already. Those that the profile states are scaled here."""
        given = {change.quantity: change for change in self.series}
        if given.keys() & {"demand_mw", "area_mw", "p_mw", "q_mvar"}:
            self._refuse_overridden(own, given)
        p_factor, q_factor = own.factors or (1.0, 1.0)
        outputs_mva, named = self._fixed_outputs(own, len(periods))
        scale = given["load_scale"].value if "load_scale" in given else np.ones(len(periods))
        if "demand_mw" in given:
            # A demand is before the fixed outputs that come with it in the profile.
            demand_mw = p_factor * given["demand_mw"].value - self._fixed_mw(own, named)
            loads = self._at_demand(own, demand_mw, periods)
        elif "area_mw" in given:
            factors = area_factors(self.case, own.mva[0], given["area_mw"], p_factor)
            loads = replace(own, mva=own.mva * factors, unplaced_mw=np.zeros(len(periods)))
        else:
            loads = own.scaled(scale, scale)
        if "q_scale" in given:
            loads.mva.imag[:] = np.outer(given["q_scale"].value, own.mva[0].imag)
        for change in self.single_loads:
            self._require_buses(change)
            self._set(loads.mva, change, p_factor if change.quantity == "p_mw" else q_factor)
        if np.isnan(loads.unplaced_mw).any():
            raise InputError(
                f"{self.case.name} has no demand. Give the profile a demand_mw column, or use "
                "--demand MW."
            )
        return replace(loads, outputs_mva=outputs_mva, notes=self._profile_notes(given, named))

    def _set(self, mva: Complexes, change: Change, factor: float) -> Complexes:
        part = mva.real if change.quantity == "p_mw" else mva.imag
        for name, (_, load) in self.finder.places(change, "load").items():
            part[:, load] = factor * change.by_label[name]
        return mva

    def _at_level(self, loads: Loads, level: Change | None, q_scale: Change | None) -> Loads:
        if q_scale is not None:
            self.case.require_network("--q-scale")
        if level is not None and level.quantity == "demand_mw":
            fitted = self._at_demand(loads, np.array([level.value]), ())
            if q_scale is not None:
                fitted.mva.imag[:] = q_scale.value * loads.mva.imag
            return replace(fitted, factors=None)
        p_factor = 1.0 if level is None else level.value
        q_factor = p_factor if q_scale is None else q_scale.value
        factors = loads.factors and (loads.factors[0] * p_factor, loads.factors[1] * q_factor)
        return replace(loads.scaled(p_factor, q_factor), factors=factors)

    def _at_demand(self, loads: Loads, demand_mw: Floats, periods: Sequence[Label]) -> Loads:
        """Scale the loads until they give this demand, net of fixed outputs, before any outage."""
        network, name = self.case.network, self.case.name
        wanted_mw = demand_mw + self._fixed_mw(loads)
        load_mw = 0.0 if network is None else float(loads.mva[0].real @ (network.loads.node >= 0))
        lowest = int(demand_mw.argmin())
        when = f"Period {periods[lowest]}: " if periods else ""
        if load_mw <= 0 and not self.uses_network:
            nothing = np.zeros(len(demand_mw))
            return replace(loads.scaled(nothing, nothing), unplaced_mw=wanted_mw)
        if load_mw <= 0:
            raise InputError(
                f"{when}{name} has no loads to scale to a demand of {demand_mw[lowest]:g} MW."
            )
        if wanted_mw[lowest] < -1e-12 * load_mw and self.uses_network:
            raise InputError(
                f"{when}{name} has a demand of {0.0 - self._fixed_mw(loads):g} MW with no load at "
                "all; ask for more."
            )
        return loads.scaled(wanted_mw / load_mw, wanted_mw / load_mw)

    def _fixed_mw(self, loads: Loads, chosen: Any = slice(None)) -> float:
        if (network := self.case.network) is None:
            return 0.0
        return float(loads.outputs_mva[0, chosen].real @ (network.fixed_outputs.node[chosen] >= 0))

    def _with_noise(self, loads: Loads, deviation: float, seed: list[int]) -> Loads:
        """Each load gets its own normal factor, never below 0, on P and Q alike."""
        labels = [*self.finder.labels("load"), 0]
        factors = np.maximum(1 + deviation * _normal_by_label(labels, seed), 0.0)
        return replace(
            loads, mva=loads.mva * factors[:-1], unplaced_mw=loads.unplaced_mw * factors[-1]
        )

    def _fixed_outputs(self, own: Loads, periods: int) -> tuple[Complexes, list[int]]:
        """With the positions of those that the profile gives."""
        mva = own.outputs_mva
        named: list[int] = []
        for change in self.output_series:
            for name, (kind, k) in self.finder.places(change, "unit", "fixed output").items():
                if kind == "fixed output":
                    mva = mva if named else np.repeat(mva, periods, axis=0)
                    p_mw = change.by_label[name]
                    mva.real[:, k] = np.where(np.isnan(p_mw), mva.real[:, k], p_mw)
                    named.append(k)
        return mva, named

    def _require_buses(self, change: Change) -> None:
        if self.case.network is None:
            raise InputError(
                f"The profile gives {listed('load', change.by_label)}, but "
                f"{self.case.name} is dispatched without a network. Give demand_mw or load_scale "
                "instead.",
                elements=change.by_label,
            )

    def _refuse_overridden(self, own: Loads, given: dict[str, Change]) -> None:
        if own.factors is None:
            raise InputError(
                "The profile gives the load in MW, so --demand would be overridden. Use "
                "--load-scale, or a profile with a load_scale column."
            )
        overridden = [c.source for c in self.fixed if c.by_label or c.quantity == "noise"]
        if overridden:
            raise InputError(
                f"The profile gives the load in MW, so it would override {overridden[0]}. Drop "
                "that, or use a profile with a load_scale column."
            )

    def _profile_notes(self, given: dict[str, Change], named_outputs: list[int]) -> list[Note]:
        """What a profile leaves as it is, and what it overrides."""
        case, notes = self.case, []
        if "q_scale" in given and not self.uses_network:
            words = "The profile's q_scale has no effect without a network."
            notes.append(Note("q_scale_unused", words))
        if case.network is None:
            return notes
        if given.keys() & {"demand_mw", "area_mw", "load_scale"} and (names := unscaled(case)):
            words = naming(names, "The profile scales only loads, not {}.")
            notes.append(Note("not_scaled", words))
        if "demand_mw" in given and (names := netted(case, but=named_outputs)):
            notes.append(Note("demand_is_net", naming(names, NET_DEMAND)))
        if "area_mw" in given:
            notes += notes_on_other_areas(case, given["area_mw"])
        loads = case.network.loads
        if (loads.scaling != 1).any():
            places = (self.finder.places(change, "load").values() for change in self.single_loads)
            stated = sorted({load for found in places for _, load in found})
            if names := [loads.labels[k] for k in stated if loads.scaling[k] != 1]:
                words = (
                    "The profile gives [load|loads] {} in full, so [its|their] scaling is not "
                    "applied."
                )
                notes.append(Note("scaling_unused", naming(names, words)))
        return notes


def _base_loads(case: Case) -> Loads:
    if (network := case.network) is None:
        nothing = np.zeros((1, 0), dtype=complex)
        return Loads(nothing, nothing, np.array([case.demand_mw], dtype=float), case.load_factors)
    mva, outputs_mva = network.loads.mva[None], network.fixed_outputs.mva[None]
    return Loads(mva, outputs_mva, np.zeros(1), case.load_factors)


def _levels(changes: Sequence[Change]) -> Iterator[tuple[Change | None, Change | None]]:
    """Each demand or load scale, with the `q_scale` that replaces its factor on reactive power.

    The two go together whether they were given in one call or in two. Repeated scales multiply.
    """
    pending: dict[bool, Change] = {}
    for change in changes:
        if change.quantity in ("demand_mw", "load_scale", "q_scale"):
            is_reactive = change.quantity == "q_scale"
            if is_reactive in pending:
                yield pending.pop(False, None), pending.pop(True, None)
            pending[is_reactive] = change
    if pending:
        yield pending.get(False), pending.get(True)


def _normal_by_label(labels: Sequence[Label], seed: list[int]) -> Floats:
    """A standard normal number for each label, which depends on nothing else but the seed."""
    places = [k if isinstance(k, int) and 0 <= k < _LARGEST_PLACE else -1 for k in labels]
    numbers = np.random.default_rng(seed).standard_normal(max(places) + 1)[places]
    for k in np.flatnonzero(np.less(places, 0)).tolist():
        own_seed = [*seed, 1 + zlib.crc32(str(labels[k]).encode())]
        numbers[k] = np.random.default_rng(own_seed).standard_normal()
    return numbers
