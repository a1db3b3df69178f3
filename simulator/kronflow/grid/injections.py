"""What takes or gives power without being a unit: loads, fixed outputs and DC lines."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from kronflow.model.costs import Costs, Piecewise
from kronflow.model.types import Bools, Complexes, Floats, Ints, Label


def summed_at(node: Ints, values: np.ndarray, size: int) -> Complexes:
    """By node. What stands at the node -1 is left out."""
    real, imag = (np.bincount(node + 1, part, size + 1)[1:] for part in (values.real, values.imag))
    return real + 1j * imag


@dataclass(frozen=True, eq=False)
class Powers:
    """Elements in service, each with a given power."""

    labels: tuple[Label, ...]
    table: np.ndarray
    row: Ints
    """Position in its table of the net."""
    bus: Ints
    node: Ints
    """-1 where nothing supplies it."""
    mva: Complexes
    """At 1 pu, with the net's `scaling` applied."""
    scaling: Floats
    shares: Complexes | None = None
    """Of P (real) and of Q (imaginary): a row that goes with the voltage, a row with its square."""

    def at_nodes(self, size: int) -> Complexes:
        return summed_at(self.node, self.mva, size)

    def dependent_mva(self, mva: Complexes) -> Complexes:
        """The parts of `mva` at constant current and at constant impedance, stacked."""
        assert self.shares is not None
        return np.array([s.real * mva.real + 1j * s.imag * mva.imag for s in self.shares])

    def at_voltages(self, mva: Complexes, vm_pu: Floats) -> Complexes:
        """What `mva` become at these voltages by node. Both may have a row for each period."""
        if self.shares is None:
            return mva
        vm = np.nan_to_num(vm_pu[..., self.node], nan=1.0)
        current, impedance = self.dependent_mva(mva)
        return mva + current * (vm - 1) + impedance * (vm**2 - 1)


@dataclass(frozen=True, eq=False)
class DcLines:
    """Those in service. Arrays of two rows have the sending end first, then the receiving end."""

    labels: np.ndarray
    row: Ints
    reversed: Bools
    """Where the net's `to_bus` is the sending end."""
    bus: Ints
    node: Ints
    p_mw: Floats
    """Taken at the sending end."""
    min_mw: Floats
    max_mw: Floats
    loss_mw: Floats
    loss_share: Floats
    vm_set_pu: Floats
    q_min_mvar: Floats
    q_max_mvar: Floats
    costs: Costs
    """Per hour, as a function of `p_mw`."""

    def __len__(self) -> int:
        return len(self.labels)

    def injections_mw(self, p_mw: Floats) -> Floats:
        """Into the network at each end."""
        return np.array([-p_mw, (1 - self.loss_share) * p_mw - self.loss_mw])

    def turned(self, which: Bools) -> DcLines:
        """The same lines, with these described from their other end."""
        kept = 1 - self.loss_share
        gain, offset = np.where(which, -kept, 1.0), which * self.loss_mw
        ends = np.sort([gain * self.min_mw + offset, gain * self.max_mw + offset], axis=0)
        by_end = ("bus", "node", "vm_set_pu", "q_min_mvar", "q_max_mvar")
        swapped: dict[str, Any] = {
            name: np.where(which, getattr(self, name)[::-1], getattr(self, name)) for name in by_end
        }
        return replace(
            self,
            reversed=self.reversed ^ which,
            p_mw=gain * self.p_mw + offset,
            min_mw=ends[0],
            max_mw=ends[1],
            loss_mw=np.where(which, self.loss_mw / kept, self.loss_mw),
            loss_share=np.where(which, 1 - 1 / kept, self.loss_share),
            costs=_in_terms_of(self.costs, gain, offset),
            **swapped,
        )

    def take(self, lines: Ints) -> DcLines:
        arrays: dict[str, Any] = {
            f.name: getattr(self, f.name)[..., lines] for f in fields(self)[:-1]
        }
        return DcLines(**arrays, costs=self.costs.take(lines))


def _in_terms_of(costs: Costs, gain: Floats, offset: Floats) -> Costs:
    """The same costs as a function of `gain * p + offset`."""
    smooth, zero = replace(costs, piecewise={}), -offset / gain
    curves = {}
    for k, curve in costs.piecewise.items():
        points = sorted(zip(gain[k] * np.array(curve.p_mw) + offset[k], curve.cost, strict=True))
        curves[k] = Piecewise(*zip(*points, strict=True))
    return replace(
        costs,
        c0=smooth.value(zero),
        c1=smooth.slope(zero) / gain,
        c2=smooth.curvature(zero) / 2 / gain**2,
        c3=costs.c3 / gain**3,
        piecewise=curves,
    )
