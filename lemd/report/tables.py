"""A day's schedules and balances as CSV."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lemd.analysis.saving import Savings
from lemd.market.assets import KINDS
from lemd.market.assets.connection import Connection
from lemd.market.result import DayResult
from lemd.report.csv_text import csv_text, text_cell

_FIELDS = ("injection_kw", "participation", "price_per_mwh", "metered_kw", "actual_kw")
_FORECAST = ("demand_kw", "generation_kw")
_MONEY = ("energy_payoff", "reserve_payoff", "imbalance", "final_balance")
_DIGITS = 6


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    path.write_text(csv_text(header, rows), encoding="utf-8", newline="")


def write_schedules(result: DayResult, path: Path) -> None:
    """A row for each node and step. A cell is empty where a node has no such series."""
    kinds = [kind for kind in KINDS if kind != Connection.kind]
    columns = [*_FIELDS, *_FORECAST, "stored_kwh", *(f"{kind}_kw" for kind in kinds)]
    stamps = result.public.day.stamps

    def rows() -> Iterator[Sequence[Any]]:
        for name, node in result.nodes.items():
            known = {column: node.inputs.series[column] for column in _FORECAST}
            for plan in node.award.schedule.assets.values():
                known[f"{plan.kind}_kw"] = known.get(f"{plan.kind}_kw", 0) + plan.power_kw
            known |= node.fields()
            cells = [
                (np.round(known[column], _DIGITS) + 0.0).tolist()
                if column in known
                else [""] * len(stamps)
                for column in columns
            ]
            yield from zip(stamps, [text_cell(name)] * len(stamps), *cells, strict=True)

    write_csv(path, ["time", "node", *columns], rows())


def write_balances(result: DayResult, saved: Savings, path: Path) -> None:
    """A row for each node. Only a secure day is verified; the substation has no saving."""
    rows = []
    for name, node in result.nodes.items():
        bill, listed = node.bill, node.inputs.node
        compared = name in saved.nodes and name not in saved.unsolved
        money = [*(getattr(bill, field) for field in _MONEY), node.award.schedule.cost]
        own = saved.nodes.get(name)
        plain = (-own.plain, own.plain_saving) if own else None
        rows.append(
            [
                text_cell(name),
                text_cell(listed.bus),
                listed.role,
                *(round(float(amount), _DIGITS) + 0.0 for amount in money),
                round(float(saved.nodes[name].saving), _DIGITS) + 0.0 if compared else "",
                str(bool(bill.recovered)).lower(),
                str(bool(bill.verified)).lower() if result.solver == "secure" else "",
                *(
                    round(float(amount), _DIGITS) + 0.0
                    for amount in (bill.local_fee, bill.rent_returned)
                ),
                *(round(amount, _DIGITS) + 0.0 for amount in plain or ()),
                *([] if plain else ["", ""]),
            ]
        )
    header = ["node", "bus", "role", *_MONEY, "asset_cost", "saving", "recovered", "verified"]
    write_csv(path, [*header, "local_fee", "rent_returned", "plain_bill", "plain_saving"], rows)
