"""Locational marginal prices (LMPs), and their energy, loss and congestion components."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kronflow.grid import sensitivity
from kronflow.grid.island import Island
from kronflow.grid.network import Network
from kronflow.grid.power_flow import Flow
from kronflow.model.errors import InputError, suggest
from kronflow.model.types import Floats, Label


@dataclass(frozen=True, eq=False)
class Prices:
    """By node of one island. The three components sum to the price."""

    price: Floats
    energy: Floats
    loss: Floats
    congestion: Floats
    delivery: Floats
    """One over the penalty factor, against the same reference."""


def reference_weights(network: Network, reference: Label) -> list[Floats]:
    """For each island, the weight of each node in the reference; they sum to 1.

    The reference is "slack", "load", or a bus by its label or its name. Islands without that bus
    keep their slack.
    """
    weights = [island.single_slack().real for island in network.islands]
    places = {str(label): place for place, label in enumerate(network.bus_labels)}
    if str(reference) not in places:
        reference = next((w for w in ("slack", "load") if w == str(reference).lower()), reference)
    if reference == "slack":
        return weights
    if reference in ("load", "load-weighted"):
        return [_by_load(island) for island in network.islands]
    names = network.element_names("bus").get("name", [])
    if (count := names.count(str(reference))) > 1 and str(reference) not in places:
        raise InputError(f"The reference '{reference}' is the name of {count} buses. Use a label.")
    places = {name: place for place, name in enumerate(names) if name} | places
    if str(reference) not in places:
        cure = suggest(reference, ["slack", "load", *places])
        raise InputError(f"The reference '{reference}' is not slack, load or a bus. {cure}")
    node = network.bus_node[places[str(reference)]]
    if node < 0:
        raise InputError(
            f"Bus {reference} is not supplied. Choose another reference.", elements=[reference]
        )
    return [
        (island.nodes == node).astype(float) if node in island.nodes else own
        for island, own in zip(network.islands, weights, strict=True)
    ]


def reference_words(reference: Label) -> str:
    known = {"slack": "the slack bus", "load": "all loads, in proportion"}
    return known.get(str(reference).lower(), f"bus {reference}")


def price_parts(
    flow: Flow, price: Floats, weights: Floats, congested: bool, decoupled: bool = False
) -> Prices:
    delivery = (sensitivity.decoupled_delivery if decoupled else sensitivity.delivery)(flow)
    delivery = delivery / (weights @ delivery)
    energy = np.full(len(price), weights @ price)
    congestion = congested * (price - energy * delivery)
    return Prices(price, energy, energy * (delivery - 1), congestion, delivery)


def _by_load(island: Island) -> Floats:
    load_mw = np.maximum(island.load_mva.real, 0)
    return load_mw / load_mw.sum() if load_mw.any() else island.single_slack().real
