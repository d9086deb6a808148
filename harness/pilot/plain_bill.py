"""What each member owes for a day, worked out from docs/settlement.md with none of lemd's code."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Deal:
    """What a node agreed to at the clearing, as noted on the day before."""

    kw: list[float]
    price: list[float]
    reserve_money: float


@dataclass(frozen=True)
class Tariffs:
    drawing: float
    feeding: float
    local_fee: float


def owed(true_kw, deals, substation, spot, regulation, tariffs, hours):
    """By member, positive when it pays. `true_kw` is what each one's meter fed in, by step.

    Prices are per MWh. `deals` lacks a member that missed the clearing, and `substation` is the
    other side of them all.
    """
    mwh = hours / 1000
    earned = dict.fromkeys(true_kw, 0.0)

    def payoff(deal):
        energy = sum(kw * price for kw, price in zip(deal.kw, deal.price, strict=True))
        return mwh * energy + deal.reserve_money

    # The one limit that can bind is the transformer's, and all members are behind it alike.
    rent = max(-sum(map(payoff, [substation, *deals.values()])), 0)
    for member, deal in deals.items():
        earned[member] += payoff(deal) + rent / len(deals)

    metered = [sum(step) for step in zip(*true_kw.values(), strict=True)]
    planned = [-kw for kw in substation.kw]
    largest = max(map(abs, metered + planned))
    for step, (real, plan) in enumerate(zip(metered, planned, strict=True)):
        buy, sell = spot[step] + tariffs.drawing - tariffs.local_fee, spot[step] - tariffs.feeding
        if abs(real - plan) <= largest / 1000:
            price = min(max(substation.price[step], sell), buy)
        else:
            paid = real * (sell if real > 0 else buy) - plan * (sell if plan > 0 else buy)
            up, down = regulation[step]
            price = paid / (real - plan) + (up if real < plan else down) - spot[step]
        for member, kw in true_kw.items():
            agreed = deals[member].kw[step] if member in deals else 0
            earned[member] += mwh * price * (kw[step] - agreed)
            earned[member] -= mwh * tariffs.local_fee * max(-kw[step], 0)
    return {member: -money for member, money in earned.items()}


def owed_alone(true_kw, spot, tariffs, hours):
    """The same readings with no community."""
    return {
        member: sum(
            -hours / 1000 * kw * (price - tariffs.feeding if kw > 0 else price + tariffs.drawing)
            for kw, price in zip(steps, spot, strict=True)
        )
        for member, steps in true_kw.items()
    }
