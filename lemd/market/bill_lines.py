"""One node's bill, taken apart into lines that add up to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lemd.market.result import Statement
from lemd.market.settlement import Imbalance, imbalance
from lemd.market.timeline import Floats

# Settlement rounds on shares. A difference below this would print as zero.
UNSEEN = 0.005


@dataclass(frozen=True)
class BillLine:
    """Money is positive when received."""

    name: str
    why: str
    money: float
    energy_kwh: float | None = None
    price_per_mwh: float | None = None


@dataclass(frozen=True)
class BillPart:
    name: str
    money: float
    lines: tuple[BillLine, ...]


def own_imbalance(statement: Statement) -> Imbalance | None:
    """The imbalance in each step, where it follows from this node's own meter."""
    metered_kw, award = statement.bill.metered_kw, statement.award
    if metered_kw is None or statement.node == statement.public.market.substation:
        return None
    schedule = award.schedule if award else None
    return imbalance(statement.public, statement.regulation, schedule, metered_kw)


def bill_parts(statement: Statement) -> list[BillPart]:
    bill = statement.bill
    return [
        _part("Energy", bill.energy_payoff, _energy(statement)),
        _part("Reserve", bill.reserve_payoff, _reserve(statement)),
        _part("Imbalance", bill.imbalance, _imbalance(statement)),
    ]


def _part(name: str, settled: float, lines: list[BillLine]) -> BillPart:
    """The settled amount counts. What the lines leave unexplained is shown, never hidden."""
    rest = settled - sum(line.money for line in lines)
    if abs(rest) >= UNSEEN:
        why = "The settled amount differs by this much from what this node's own records give."
        lines = [*lines, BillLine("Difference", why, rest)]
    return BillPart(name, settled, tuple(lines))


def _line(statement: Statement, name: str, why: str, power_kw: Floats, money: Floats) -> BillLine:
    energy_kwh = statement.public.day.step_hours * float(power_kw.sum())
    total = float(money.sum())
    # Energy that goes both ways has no mean price.
    priced = abs(energy_kwh) >= UNSEEN and power_kw.min() * power_kw.max() >= 0
    return BillLine(name, why, total, energy_kwh, 1000 * total / energy_kwh if priced else None)


def _energy(statement: Statement) -> list[BillLine]:
    award = statement.award
    if award is None:
        why = "This node holds no schedule for the day."
        return [BillLine("No schedule", why, statement.bill.energy_payoff)]
    power = award.schedule.injection_kw
    price = award.price_per_mwh * statement.public.money_per_unit
    sold, bought = np.maximum(power, 0), np.minimum(power, 0)
    why = "What you were scheduled to {}, at your node's price in each step."
    return [
        _line(statement, "Sold a day ahead", why.format("feed in"), sold, price * sold),
        _line(statement, "Bought a day ahead", why.format("draw"), bought, price * bought),
    ]


def _reserve(statement: Statement) -> list[BillLine]:
    award = statement.award
    if award is None:
        why = "Without a schedule, a node neither holds reserve nor pays for it."
        return [BillLine("No reserve", why, statement.bill.reserve_payoff)]
    held = float(statement.reserve_price @ award.schedule.participation)
    return [
        BillLine(
            "Reserve held",
            "Your part in answering the feeder's forecast error, times each step's reserve price.",
            held,
        ),
        BillLine(
            "Reserve used",
            "Your forecast's part in the feeder's uncertainty, times the same price.",
            award.reserve_payoff - held,
        ),
    ]


def _imbalance(statement: Statement) -> list[BillLine]:
    steps, settled = own_imbalance(statement), statement.bill.imbalance
    if statement.node == statement.public.market.substation:
        why = (
            "The substation balances the feeder, so it receives what the other nodes pay for "
            "their imbalance and pays what they receive: minus their sum. It never sees the parts."
        )
        return [BillLine("The other nodes' imbalance", why, settled)]
    if steps is None:
        why = (
            "Worked out on secret shares from the meters around you. The series is not shown: it "
            "would give away a neighbour's, or this node was not there to receive it."
        )
        return [BillLine("Settled without your meter's series", why, settled)]
    lines = []
    if statement.award is not None:
        why = "What the reserve signal asked you to add or take, at the spot price."
        lines.append(
            _line(statement, "Reserve called", why, steps.response_kw, steps.response_money)
        )
    for name, why, where in (
        (
            "More fed in, or less drawn, than planned" if statement.award else "Fed in",
            "At spot, or the down price when the feeder was long, less the export tariff.",
            steps.deviation_kw > 0,
        ),
        (
            "More drawn, or less fed in, than planned" if statement.award else "Drawn",
            "At spot, or the up price when the feeder was short, plus the import tariff.",
            steps.deviation_kw < 0,
        ),
    ):
        lines.append(
            _line(statement, name, why, steps.deviation_kw[where], steps.deviation_money[where])
        )
    return lines
