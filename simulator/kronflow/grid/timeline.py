"""A case over time: the loads, ranges and ramps of every period."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from kronflow.grid.case import Case
from kronflow.model.data import Profile
from kronflow.model.errors import InputError, KronflowError
from kronflow.model.horizon import Horizon
from kronflow.model.problem import Problem
from kronflow.model.types import Bools, Complexes, Floats, Ints, Label
from kronflow.model.wording import Note

if TYPE_CHECKING:
    from kronflow.grid.topology import Topology


@dataclass(frozen=True, eq=False)
class Timeline:
    case: Case
    """With every element that is in service in some period."""
    profile: Profile
    horizon: Horizon
    """On a network it has no losses, and its ranges may be open-ended."""
    loads_mva: Complexes
    """By period and load of the network."""
    notes: tuple[Note, ...]
    outputs_mva: Complexes | None = None
    """By period and fixed output of the network; None where they stay as in the case."""
    topologies: tuple[Topology, ...] = ()
    topology_of: Ints = field(default_factory=lambda: np.zeros(0, np.intp))
    """By period: which of the `topologies` the network has. A case with no network has none."""
    unsupplied_mw: Floats | None = None
    repriced: Bools | bool = False
    """By unit: whether the profile gives its `c1` in every period in which it runs."""

    def __len__(self) -> int:
        return len(self.horizon)

    @property
    def labels(self) -> tuple[Label, ...]:
        return self.profile.labels

    def topology(self, t: int) -> Topology:
        self.case.require_network("the network of a period")
        return self.topologies[self.topology_of[t]]

    def by_topology(self) -> list[tuple[Topology, Ints]]:
        """Each topology with its periods."""
        return list(zip(self.topologies, periods_of_each(self.topology_of), strict=False))

    def case_at(self, t: int) -> Case:
        """The network of one period, with only the units that run in it: `topology(t).units`."""
        topology = self.topology(t)
        network = topology.network
        if self.outputs_mva is not None:
            network = network.with_fixed_outputs(self.outputs_mva[t])
        return self.case.with_units(topology.units).with_network(
            network.with_loads(self.loads_mva[t])
        )

    def fixed_outputs_mva(self, periods: Ints) -> Complexes:
        if self.outputs_mva is not None:
            return self.outputs_mva[periods]
        own = self.case.require_network("fixed outputs").fixed_outputs.mva
        return np.tile(own, (len(periods), 1))

    def problem(self, t: int, before_mw: Floats | None = None) -> Problem:
        """One period. Ramps narrow its ranges only if the outputs before it are given."""
        return self.horizon.part(t, t + 1, before_mw).period(0, before_mw)

    def require_same_periods(self, given: tuple[Label, ...]) -> None:
        """A given schedule must have the profile's periods, or else number them from 0 or 1."""
        wanted = self.labels
        if len(given) != len(wanted):
            raise InputError(
                f"The schedule has {len(given)} periods, and the profile {len(wanted)}. Give "
                "the profile that it was made for with --profile FILE."
            )
        if given not in (wanted, tuple(range(len(given))), tuple(range(1, len(given) + 1))):
            ours, theirs = next((a, b) for a, b in zip(given, wanted, strict=True) if a != b)
            raise InputError(
                f"The schedule has period {ours} where the profile has {theirs}. Label them "
                "alike, or number the schedule's periods from 1.",
                elements=[ours],
            )

    def at_period(self, t: int, error: KronflowError) -> KronflowError:
        """The error, with its period named in words and as data."""
        if error.diagnosis is not None:
            error.diagnosis = replace(error.diagnosis, period=self.labels[t])
        return error.within(f"Period {self.labels[t]}")


def periods_of_each(topology_of: Ints) -> list[Ints]:
    """For each topology, the periods that have it."""
    order = np.argsort(topology_of, kind="stable")
    return np.split(order, np.cumsum(np.bincount(topology_of))[:-1])
