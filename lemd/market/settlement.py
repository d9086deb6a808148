"""Payoffs and imbalance: the rules of settlement, in the clear."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from lemd.market.gaps import Coverage, Gaps
from lemd.market.outcome import Award, Bill, Reading, Regulation, Schedule
from lemd.market.public import Market, MarketDay, Prices
from lemd.market.rent import rent_parts
from lemd.market.timeline import Floats

# Deviations count as cancelled where their sum is below this part of the day's largest power.
CANCELLED = 1e-3


def uncertainty_share(sigma_kw: Floats, sum_sigma_kw: Floats, substation: bool) -> Floats:
    """σ/Σσ. A step without uncertainty is the substation's, which also has its α."""
    certain = sum_sigma_kw <= 0
    return np.where(certain, float(substation), sigma_kw / np.where(certain, 1, sum_sigma_kw))


def participation(reserve_kw: Floats, sum_reserve_kw: Floats, substation: bool) -> Floats:
    """α = y/Σy, so that Σα = 1 (4p) exactly. Where no reserve is held, the substation answers."""
    return uncertainty_share(np.maximum(reserve_kw, 0), sum_reserve_kw, substation)


def award(
    public: MarketDay,
    schedule: Schedule,
    price_per_mwh: Floats,
    reserve_price: Floats,
    share: Floats,
) -> Award:
    """The payoff (6): B = Σ λ·p·Δt + Σ π·(α - σ/Σσ)."""
    energy = float(price_per_mwh @ schedule.injection_kw) * public.money_per_unit
    reserve = float(reserve_price @ (schedule.participation - share))
    return Award(schedule, price_per_mwh, energy, reserve)


def opens_total(market: Market) -> bool:
    """Whether the substation is shown the members' total. By the paper, its own meter has it."""
    rules = market.settlement
    return market.grid.outsiders or rules.imbalance == "netted" or rules.recovery == "scheduled"


def regulation(
    public: MarketDay, root: Award | None, members_kw: Floats, after: Regulation
) -> Regulation:
    """`after`, with when the feeder was short, ΣE < 0, and with the netted price.

    `root` is the substation's award, which a day without a market lacks.
    """
    if root is None:
        spot = public.prices.spot
        return Regulation(0 * spot, after.short, spot, spot)
    scheduled_kw = -root.schedule.injection_kw
    left_kw = members_kw - scheduled_kw
    if public.market.settlement.imbalance == "netted":
        netted = _netted_price(public, after, scheduled_kw, members_kw, root.price_per_mwh)
        after = replace(after, netted_per_mwh=netted)
    else:
        left_kw = left_kw + (1 - root.schedule.participation) * after.signal_kw
    return replace(after, short=tuple(bool(short) for short in left_kw < 0))


def reported(root: Award | None, signal_kw: Floats, later: Prices | None = None) -> Regulation:
    """What the substation brings to settlement: its signal, and the prices that it has now."""
    signal_kw = root.schedule.bounded(signal_kw) if root else signal_kw
    short = (False,) * len(signal_kw)
    return Regulation(signal_kw, short, *((later.up, later.down) if later else ()))


def premiums(prices: Prices, state: Regulation) -> tuple[Floats, Floats]:
    """What regulation adds to the spot price when the feeder is short, and when it is long."""
    up = prices.up if state.up is None else state.up
    down = prices.down if state.down is None else state.down
    return up - prices.spot, down - prices.spot


def _netted_price(
    public: MarketDay, state: Regulation, scheduled_kw: Floats, metered_kw: Floats, ahead: Floats
) -> Floats:
    """c = (G(M) - G(P)) / (M - P), plus the premium of the side that M - P is on.

    Where the deviations cancel, that is nought over nought and its side is rounding noise. The
    upper grid then saw no change, so the day-ahead price stands.
    """
    prices, change = public.traded_prices, metered_kw - scheduled_kw

    def paid(kw: Floats) -> Floats:
        return np.where(kw > 0, prices.sell, prices.buy) * kw

    scale_kw = np.max(np.abs([scheduled_kw, metered_kw, state.signal_kw]))
    cancel = abs(change) <= CANCELLED * scale_kw
    cost = (paid(metered_kw) - paid(scheduled_kw)) / np.where(cancel, 1, change)
    premium = np.where(change < 0, *premiums(prices, state))
    found = np.where(cancel, np.clip(ahead, prices.sell, prices.buy), cost + premium)
    return np.clip(found, *netted_range(public, state))


def price_at_root(public: MarketDay, imported_kw: Floats) -> Floats:
    """The day-ahead price that the substation's schedule implies.

    Where it trades nothing, the price lies between the two sides, and spot stands in for it.
    """
    prices = public.traded_prices
    idle = abs(imported_kw) <= CANCELLED * np.max(abs(imported_kw))
    between = np.clip(prices.spot, prices.sell, prices.buy)
    return np.where(idle, between, np.where(imported_kw > 0, prices.buy, prices.sell))


def netted_range(public: MarketDay, state: Regulation) -> tuple[Floats, Floats]:
    """The least and the most that the netted price can be."""
    prices, sides = public.traded_prices, np.array(premiums(public.prices, state))
    return prices.sell + sides.min(axis=0, initial=0), prices.buy + sides.max(axis=0, initial=0)


def imbalance_prices(public: MarketDay, state: Regulation) -> tuple[Floats, Floats]:
    """What a missing and a spare MWh are worth: (buy, sell)."""
    if state.netted_per_mwh is not None:
        return state.netted_per_mwh, state.netted_per_mwh
    prices, short = public.traded_prices, np.array(state.short)
    up, down = premiums(prices, state)
    return prices.buy + up * short, prices.sell + down * ~short


def response_price(public: MarketDay, state: Regulation) -> Floats:
    """What a MWh is worth that the reserve signal asked for."""
    return public.prices.spot if state.netted_per_mwh is None else state.netted_per_mwh


def local_fee(public: MarketDay, injection_kw: Floats) -> Floats:
    """A member's money in each step from the fee on what it draws, which is never positive."""
    return public.money_per_unit * public.local_fee_per_mwh * np.minimum(injection_kw, 0)


def plain_bill(public: MarketDay, metered_kw: Floats) -> Floats:
    """A member's money in each step with no community: all of it at the grid's prices."""
    price = np.where(metered_kw > 0, public.prices.sell, public.prices.buy)
    return np.asarray(public.money_per_unit * price * metered_kw)


def planned_kw(schedule: Schedule | None, signal_kw: Floats) -> Floats:
    """What a node was to inject: its schedule, and its answer to the reserve signal."""
    return schedule.injection_kw - schedule.participation * signal_kw if schedule else 0 * signal_kw


@dataclass(frozen=True, eq=False)
class Imbalance:
    """A node's imbalance in each step: the reserve asked of it, what remains, and their money."""

    response_kw: Floats
    deviation_kw: Floats
    response_money: Floats
    deviation_money: Floats

    @property
    def total(self) -> float:
        return float(np.sum(self.response_money + self.deviation_money))


def imbalance(
    public: MarketDay, state: Regulation, schedule: Schedule | None, metered_kw: Floats
) -> Imbalance:
    """I = Σ Δt·[spot·R + sell·max(E, 0) - buy·max(-E, 0)], with R = -α·Δ.

    Under the netted rule all three prices are one. A node that was left out of clearing has
    no schedule, so all of its energy is E.
    """
    response = -state.signal_kw * (schedule.participation if schedule else 0)
    deviation = metered_kw - (schedule.injection_kw if schedule else 0) - response
    buy, sell = imbalance_prices(public, state)
    return Imbalance(
        response,
        deviation,
        public.money_per_unit * response_price(public, state) * response,
        public.money_per_unit * np.where(deviation < 0, buy, sell) * deviation,
    )


@dataclass(frozen=True, eq=False)
class Settlement:
    """A whole day's settlement in one place, which only a simulation has."""

    bills: Mapping[str, Bill]
    regulation: Regulation
    islands: list[list[str]]


def settle(
    public: MarketDay,
    awards: Mapping[str, Award],
    readings: Mapping[str, Reading],
    signal_kw: Floats,
) -> Settlement:
    """Every node's final balance (7), F = B + I, with its fee and its part of the rent.

    The substation takes the other side of every imbalance and fee.
    """
    market, steps, root = public.market, public.day.steps, public.market.substation
    after = reported(awards[root], signal_kw)
    gaps = Gaps.of(market, {node: Coverage.of(r, steps) for node, r in readings.items()}, steps)
    plans = {node: planned_kw(won.schedule, after.signal_kw) for node, won in awards.items()}
    metered, members = gaps.fill(readings, plans), [node for node in awards if node != root]
    total_kw = np.sum([metered[n] for n in members], axis=0)
    state = regulation(
        public, awards[root], total_kw if opens_total(market) else -metered[root], after
    )
    money = {n: imbalance(public, state, awards[n].schedule, metered[n]).total for n in members}
    fees = {node: float(local_fee(public, metered[node]).sum()) for node in members}
    money[root], fees[root] = -sum(money.values()), -sum(fees.values())
    rent = -sum(won.energy_payoff + won.reserve_payoff for won in awards.values())
    returned = rent_parts(market, awards, round(rent * 1e9))
    bills = {}
    for node, won in awards.items():
        part, estimated = returned.get(node, 0) / 1e9, tuple(gaps.steps(node))
        amounts = won.energy_payoff, won.reserve_payoff, money[node]
        bills[node] = Bill(
            *amounts,
            sum(amounts) + fees[node] + part,
            metered[node],
            recovered=bool(estimated),
            local_fee=fees[node] + 0.0,
            rent_returned=part,
            estimated=estimated,
        )
    return Settlement(bills, state, gaps.groups)
