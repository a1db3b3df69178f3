"""Compare our power flow with the voltages that a file was saved with."""

from __future__ import annotations

import numpy as np

from kronflow.grid.case import Case
from kronflow.grid.injections import summed_at
from kronflow.model.errors import ConvergenceError, InputError
from kronflow.model.wording import Note
from kronflow.network.state import operating_point_of
from kronflow.studies.operating_point import operating_point

AGREEMENT_PU = 1e-4


def saved_voltage_errors(case: Case, buses: int) -> np.ndarray:
    """In voltage magnitude, at the first `buses`; 0 where one is unsupplied."""
    network = case.require_network("a power flow")
    v = operating_point_of(network, operating_point(case, "stock")[0]).v
    node = network.bus_node[:buses]
    ours, saved = v[node], network.stored_v[node]
    return np.where(node >= 0, np.abs(np.abs(ours) - np.abs(saved)), 0.0)


def saved_state_notes(case: Case, buses: int) -> list[Note]:
    """Nothing if they agree. Buses past the first `buses` are ours, and not the file's."""
    network = case.require_network("a power flow")
    saved = network.stored_v[network.bus_node[network.bus_node >= 0]]
    if len(saved) > 1 and not np.angle(saved).any():
        words = "The file was saved unsolved, so our power flow could not be compared with its own."
        return [Note("saved_unsolved", words)]
    try:
        errors = saved_voltage_errors(case, buses)
    except (ConvergenceError, InputError):
        finding = "Our power flow has no solution at the file's outputs"
    else:
        if errors.max() <= AGREEMENT_PU:
            return []
        finding = (
            f"Our power flow differs from the file's saved voltages by up to {errors.max():.2g} "
            f"pu, at bus {network.bus_labels[int(errors.argmax())]}"
        )
    return [Note("saved_voltages_differ", f"{finding}.{_worst_mismatch(case, buses)}")]


def _worst_mismatch(case: Case, buses: int) -> str:
    """Where the saved voltages violate the power balance most, beyond what their rounding can."""
    network = case.require_network("a power flow")
    links, loads, size = network.links, network.loads, network.size
    v = np.nan_to_num(network.stored_v)
    near, stars = links.ends.ravel(), np.setdiff1d(network.bus_node[buses:], [-1])
    # The saved voltage of a star point is often stale, but its three neighbours decide it.
    pull = summed_at(near, (links.y_mutual * v[links.ends[::-1]]).ravel(), size)
    v[stars] = -pull[stars] / summed_at(near, links.y_self.ravel(), size)[stars]
    at_ends = v[links.ends]
    flows = at_ends * (links.y_self * at_ends + links.y_mutual * at_ends[::-1]).conj()
    mismatch = summed_at(near, flows.ravel(), size) + np.abs(v) ** 2 * network.shunts.conj()
    mismatch += summed_at(loads.node, loads.at_voltages(loads.mva, np.abs(v)), size)
    sites, lines = network.sites, network.dc_lines
    mismatch -= summed_at(network.unit_node, sites.base_case_mw + 1j * sites.set_mvar, size)
    mismatch -= summed_at(lines.node.ravel(), lines.injections_mw(lines.p_mw).ravel(), size)
    mismatch.imag[~np.isnan(network.vm_set_pu)] = 0
    mismatch[np.isnan(mismatch)] = 0
    rounding_mva = 1e-5 * np.bincount(near, np.abs(links.y_mutual).ravel(), size)
    node = network.bus_node[:buses]
    beyond = np.where(node >= 0, np.abs(mismatch[node]) - rounding_mva[node], 0)
    if beyond.max() <= 0:
        return ""
    bus = int(beyond.argmax())
    worst = mismatch[node[bus]]
    return (
        f" At the saved voltages, bus {network.bus_labels[bus]} is out of balance by "
        f"{abs(worst.real):.3g} MW and {abs(worst.imag):.3g} Mvar. The file may have been edited "
        "since it was solved."
    )
