"""One node's bill, taken apart into lines and steps that add up to it, in a household's words."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lemd.market.month import apportion, cents
from lemd.market.result import Statement
from lemd.market.settlement import (
    Imbalance,
    imbalance,
    imbalance_prices,
    local_fee,
    plain_bill,
    planned_kw,
)
from lemd.market.timeline import Floats

# Settlement rounds on shares. A difference below this would print as zero.
UNSEEN = 0.005
# A plan of nothing comes out of the solver as about this much, with either sign.
_DUST_KW = 1e-3
_DUST_MONEY = 1e-6
_WORSE = ", which can be {} when the whole street {}."


@dataclass(frozen=True)
class BillLine:
    """Money is positive when received. `cents` is so rounded that the lines add up."""

    name: str
    why: str
    money: float
    energy_kwh: float | None = None
    price_per_mwh: float | None = None
    cents: int = 0


@dataclass(frozen=True)
class BillPart:
    name: str
    money: float
    lines: tuple[BillLine, ...]
    cents: int = 0


@dataclass(frozen=True, eq=False)
class BillSteps:
    """A bill step by step. What the node does not know is NaN. Both prices include the fee.

    `rest` is the day's money that is in no step: reserve, rent, and steps that are withheld.
    """

    planned_kwh: Floats
    metered_kwh: Floats
    estimated: tuple[bool, ...]
    price_per_mwh: Floats
    deviation_price_per_mwh: Floats
    money: Floats
    plain_money: Floats
    rest: float

    @property
    def drawn_kwh(self) -> Floats:
        return np.maximum(-self.metered_kwh, 0)

    @property
    def fed_in_kwh(self) -> Floats:
        return np.maximum(self.metered_kwh, 0)


def _is_substation(statement: Statement) -> bool:
    return statement.node == statement.public.market.substation


def _counted_kw(statement: Statement) -> Floats | None:
    """A member's readings, with its plan in each step that is withheld."""
    metered_kw, award = statement.bill.metered_kw, statement.award
    if metered_kw is None or _is_substation(statement):
        return None
    planned = planned_kw(award.schedule if award else None, statement.regulation.signal_kw)
    return np.where(np.isnan(metered_kw), planned, metered_kw)


def _plan_is_lost(statement: Statement) -> bool:
    return statement.award is None and statement.bill.energy_payoff != 0


def own_imbalance(statement: Statement) -> Imbalance | None:
    """The imbalance in each step, where it follows from this node's own meter and plan."""
    metered_kw, award = _counted_kw(statement), statement.award
    if metered_kw is None or _plan_is_lost(statement):
        return None
    schedule = award.schedule if award else None
    return imbalance(statement.public, statement.regulation, schedule, metered_kw)


def plain_balance(statement: Statement) -> float | None:
    """The balance that the same readings give on a plain metered bill, if the node has them."""
    metered_kw = _counted_kw(statement)
    if metered_kw is None:
        return None
    return round(float(plain_bill(statement.public, metered_kw).sum()), 9)


def plain_saving(statement: Statement) -> float | None:
    plain = plain_balance(statement)
    return None if plain is None else round(statement.bill.final_balance - plain, 9)


def bill_steps(statement: Statement) -> BillSteps:
    public, bill, award = statement.public, statement.bill, statement.award
    unknown = np.full(public.day.steps, np.nan)
    metered_kw = unknown if bill.metered_kw is None else bill.metered_kw
    fee = 0 * public.local_fee_per_mwh if _is_substation(statement) else public.local_fee_per_mwh
    planned, price, deviation_price, money = unknown, unknown, unknown, unknown
    if award:
        planned = award.schedule.injection_kw
        price = award.price_per_mwh + fee * (planned < -_DUST_KW)
        money = planned * award.price_per_mwh * public.money_per_unit
    counted_kw = _counted_kw(statement)
    if (steps := own_imbalance(statement)) and counted_kw is not None:
        buy, sell = imbalance_prices(public, statement.regulation)
        deviation_price = np.where(steps.deviation_kw < 0, buy, sell) + fee * (counted_kw < 0)
        money = np.nan_to_num(money) + steps.response_money + steps.deviation_money
        money = money + local_fee(public, counted_kw)
    estimated = set(bill.estimated or (range(public.day.steps) if bill.recovered else ()))
    return BillSteps(
        planned * public.day.step_hours,
        metered_kw * public.day.step_hours,
        tuple(step in estimated for step in range(public.day.steps)),
        price,
        deviation_price,
        money,
        unknown if counted_kw is None else plain_bill(public, counted_kw),
        bill.final_balance - float(np.nansum(money)),
    )


def bill_parts(statement: Statement) -> list[BillPart]:
    bill = statement.bill
    gaps = bill.metered_kw is not None and bool(np.isnan(bill.metered_kw).any())
    deviations = "Differences from the plan" if statement.award else "Electricity without a plan"
    parts = [
        _part("Planned electricity", bill.energy_payoff, _energy(statement)),
        _part("Reserve", bill.reserve_payoff, _reserve(statement)),
        _part(deviations, bill.imbalance, _imbalance(statement), gaps=gaps),
    ]
    if bill.local_fee:
        parts.append(_part("Network fee", bill.local_fee, _fee(statement), gaps=gaps))
    if abs(bill.rent_returned) >= _DUST_MONEY:
        why = "When a cable is full, prices differ along the street. The surplus goes to members."
        line = BillLine("Your part of the surplus", why, bill.rent_returned)
        parts.append(_part("Refund", bill.rent_returned, [line]))
    rounded = apportion([part.money for part in parts], cents(bill.final_balance))
    return [_rounded(part, count) for part, count in zip(parts, rounded, strict=True)]


def _rounded(part: BillPart, count: int) -> BillPart:
    counts = apportion([line.money for line in part.lines], count)
    lines = tuple(replace(line, cents=n) for line, n in zip(part.lines, counts, strict=True))
    return replace(part, lines=lines, cents=count)


def _part(name: str, settled: float, lines: list[BillLine], *, gaps: bool = False) -> BillPart:
    """The settled amount counts. What the lines leave unexplained is shown, never hidden."""
    rest = settled - sum(line.money for line in lines)
    if abs(rest) >= UNSEEN and gaps:
        why = "For the times without a reading. The detail would give away a neighbour's use."
        lines = [*lines, BillLine("Estimated", why, rest)]
    elif abs(rest) >= UNSEEN:
        why = "The billed amount differs by this much from what your own records give."
        lines = [*lines, BillLine("Unexplained", why, rest)]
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
        why = "Your node has no plan on record for this day."
        return [BillLine("No plan", why, statement.bill.energy_payoff)]
    power = award.schedule.injection_kw
    price = award.price_per_mwh * statement.public.money_per_unit
    sold, bought = np.maximum(power, 0), np.minimum(power, 0)
    why = "What you were to {}, at the prices agreed the day before."
    return [
        _line(statement, "Bought", why.format("draw"), bought, price * bought),
        _line(statement, "Sold", why.format("feed in"), sold, price * sold),
    ]


def _reserve(statement: Statement) -> list[BillLine]:
    award = statement.award
    if award is None:
        why = "Without a plan, you neither stand by for others nor pay for it."
        return [BillLine("No reserve", why, statement.bill.reserve_payoff)]
    held = float(statement.reserve_price @ award.schedule.participation)
    return [
        BillLine(
            "You stood by",
            "Your devices kept some power free, in case the street's forecast was wrong.",
            held,
        ),
        BillLine(
            "Others stood by for you",
            "Your part of that cost, by how uncertain your own forecast was.",
            award.reserve_payoff - held,
        ),
    ]


def _fee(statement: Statement) -> list[BillLine]:
    metered_kw, settled = _counted_kw(statement), statement.bill.local_fee
    if _is_substation(statement):
        return [BillLine("Collected", "The members' fees on all that they drew.", settled)]
    why = "On each kWh that you drew. It is part of the grid's tariff, and not on top of it."
    if metered_kw is None:
        return [BillLine("For the local cables", why, settled)]
    money = local_fee(statement.public, metered_kw)
    return [_line(statement, "For the local cables", why, np.minimum(metered_kw, 0), money)]


def _imbalance(statement: Statement) -> list[BillLine]:
    steps, settled = own_imbalance(statement), statement.bill.imbalance
    if _is_substation(statement):
        why = (
            "The substation takes the other side of every member's difference from its plan: "
            "minus their sum. It never sees the parts."
        )
        return [BillLine("The members' differences", why, settled)]
    if steps is None:
        why = (
            "The detail is not shown: it would give away a neighbour's use, or your node was "
            "not there to receive it."
        )
        return [BillLine("Worked out without your records", why, settled)]
    lines = []
    if statement.award and steps.response_kw.any():
        why = "What your devices were asked to give or take, to balance the street."
        name = "Helping the street"
        lines.append(_line(statement, name, why, steps.response_kw, steps.response_money))
    if statement.regulation.netted_per_mwh is not None:
        bought = sold = "At what the street's differences cost, after they cancelled each other."
    else:
        bought = "At the grid's price for buying" + _WORSE.format("higher", "lacked power")
        sold = "At the grid's price for feeding in" + _WORSE.format("lower", "had too much")
    if not statement.market_held:
        bought, sold = "At the grid's price for buying.", "At the grid's price for feeding in."
    for name, plain_name, why, where in (
        ("Drew more, or fed in less", "Drawn", bought, steps.deviation_kw < 0),
        ("Drew less, or fed in more", "Fed in", sold, steps.deviation_kw > 0),
    ):
        power_kw, money = steps.deviation_kw[where], steps.deviation_money[where]
        lines.append(
            _line(statement, name if statement.award else plain_name, why, power_kw, money)
        )
    return lines
