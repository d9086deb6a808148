"""Payoffs and imbalance: the rules of settlement, in the clear."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lemd.market.outcome import Award, Bill, Reading, Regulation, Schedule
from lemd.market.public import MarketDay, Prices
from lemd.market.recovery import Recovery
from lemd.market.timeline import Floats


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


def regulation(
    signal_kw: Floats, metered_kw: Floats, scheduled_kw: Floats, participation: Floats
) -> Regulation:
    """When the feeder was short, ΣE < 0, from the substation's own meter and schedule."""
    left_kw = scheduled_kw - metered_kw + (1 - participation) * signal_kw
    return Regulation(signal_kw, tuple(bool(short) for short in left_kw < 0))


def imbalance_prices(prices: Prices, state: Regulation) -> tuple[Floats, Floats]:
    """What a missing and a spare MWh are worth under two-price imbalance: (buy, sell)."""
    short = np.array(state.short)
    buy = np.where(short, prices.up, prices.spot) + prices.import_tariff
    sell = np.where(short, prices.spot, prices.down) - prices.export_tariff
    return buy, sell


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

    A node that was left out of clearing has no schedule, so all of its energy is E.
    """
    response = -state.signal_kw * (schedule.participation if schedule else 0)
    deviation = metered_kw - (schedule.injection_kw if schedule else 0) - response
    buy, sell = imbalance_prices(public.prices, state)
    return Imbalance(
        response,
        deviation,
        public.money_per_unit * public.prices.spot * response,
        public.money_per_unit * np.where(deviation < 0, buy, sell) * deviation,
    )


def settle(
    public: MarketDay,
    awards: Mapping[str, Award],
    readings: Mapping[str, Reading],
    signal_kw: Floats,
) -> dict[str, Bill]:
    """Every node's final balance (7), F = B + I. The substation takes -ΣI."""
    substation = public.market.substation
    root, root_kw = awards[substation].schedule, readings[substation].injection_kw
    state = regulation(signal_kw, root_kw, root.injection_kw, root.participation)
    metered = Recovery.of_readings(public.market, readings).complete(readings)
    money = {
        node: imbalance(public, state, awards[node].schedule, metered[node]).total
        for node in awards
        if node != substation
    }
    money[substation] = -sum(money.values())
    return {
        node: Bill(
            won.energy_payoff,
            won.reserve_payoff,
            money[node],
            won.energy_payoff + won.reserve_payoff + money[node],
            metered[node],
            recovered=node not in readings,
        )
        for node, won in awards.items()
    }
