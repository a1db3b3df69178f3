"""What comes with kronflow: systems, scenarios and methods."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass
from typing import Any

from kronflow.io.bundled import bundled_cases, data_dir
from kronflow.model.display import Block, Listing, Presentable, Remark
from kronflow.model.table import Table
from kronflow.network.methods import METHODS, NETWORK_METHODS
from kronflow.solvers.methods import FLEET_METHODS


@dataclass(frozen=True, eq=False, repr=False)
class Catalogue(Presentable):
    kind = "catalogue"
    cases: Table
    scenarios: Table
    methods: Table

    def tables(self) -> dict[str, Table]:
        return {"cases": self.cases, "scenarios": self.scenarios, "methods": self.methods}

    def _fields(self) -> dict[str, Any]:
        return self.tables()

    def blocks(self) -> list[Block]:
        name, title = {"name": ("name", "")}, {"title": ("what it is", "")}
        sizes = {"units": ("units", ".0f"), "buses": ("buses", ".0f"), "demand_mw": ("MW", ".1f")}
        caveats = zip(self.cases["name"], self.cases["note"], strict=True)
        return [
            Listing(self.cases, name | sizes | title, "Systems"),
            *(Remark(f"{case}: {note}") for case, note in caveats if note),
            Listing(self.scenarios, name | title, "Scenarios, for `kronflow run`"),
            Listing(self.methods, name | {"for": ("for", "")} | title, "Methods"),
        ]


def catalogue() -> Catalogue:
    scenarios = [
        {"name": path.stem, "title": tomllib.loads(path.read_text("utf-8")).get("title", "")}
        for path in sorted(data_dir("scenarios").glob("*.toml"))
    ]
    methods = []
    for name, method in METHODS.items():
        uses = ["networks"] * (name in NETWORK_METHODS) + ["fleets"] * (name in FLEET_METHODS)
        methods.append({"name": name, "for": ", ".join(uses), "title": method.summary})
    methods += [
        {"name": "horizon", "for": "schedules", "title": "all periods optimised together"},
        {"name": "direct", "for": "schedules", "title": "closed-form lambda, estimated losses"},
    ]
    return Catalogue(
        bundled_cases(), Table.from_records(scenarios, "name", "title"), Table.from_records(methods)
    )
