"""Everything that the protocol ever opens, and to whom.

No value leaves the shares without one of these names, and `lemd privacy` reports from this list.
"""

from __future__ import annotations

from enum import Enum
from typing import Literal

Phase = Literal["clearing", "payoffs", "recovery", "settlement", "revision", "billing"]
Audience = Literal["everyone", "holders", "substation", "owner", "self", "silent", "neighbours"]


class Opening(Enum):
    TOTALS = (
        "clearing",
        "everyone",
        "the sums of all nodes' σ, σ² and common parts of σ in each step, and of the outsiders' "
        "σ²; the market's size and, if ac-safe, its peak power; how many nodes learn, and follow "
        "caps; and the learnt margins",
    )
    CARRIED_SUMS = (
        "clearing",
        "substation",
        "the sum of all reactive demand in each step; with caps, also of the most that nodes could "
        "draw and feed, of the σ² that caps leave, and of the σ of nodes with a plant to turn down",
    )
    EARLIER = (
        "clearing",
        "everyone",
        "after a drop-out, the first session's members and totals, and whose forecast has changed",
    )
    FEEDER_FORECAST = ("clearing", "substation", "the sum of all forecasts in each step")
    LIMIT_MOMENTS = (
        "clearing",
        "owner",
        "where its limits come near, the weighted sums of reactive demand, of σ² and its common "
        "part, and of the outsiders' load; with caps, also of the most that nodes could draw",
    )
    MULTIPLIERS = (
        "clearing",
        "self",
        "in each iteration, its own prices for energy and reserve, and those of its limits",
    )
    NEIGHBOUR_AVERAGES = (
        "clearing",
        "neighbours",
        "in each iteration, the averages of the voltage, flows and participation that it shares "
        "with its parent and its children",
    )
    RESIDUALS = (
        "clearing",
        "everyone",
        "in each iteration, inner products and norms of the whole market's residuals and moves",
    )
    LIMIT_TOTALS = (
        "clearing",
        "owner",
        "where its limits come near, the weighted sums of scheduled power and of reserve",
    )
    RESERVE_HELD = ("clearing", "everyone", "the sum of all reserve in each step")
    LIMIT_STATES = (
        "clearing",
        "everyone",
        "whether all limits have ample room; which came near or were broken on the way, when, and "
        "roughly how badly; how stiff each one's penalty is; and when and by how much one cannot "
        "be kept",
    )
    CAP_SUMS = (
        "clearing",
        "owner",
        "with caps, for each limit that it owns, the weighted sums of the final schedules, of "
        "reserve, and of the σ of nodes that can turn a plant down",
    )
    CAP_LEVELS = (
        "clearing",
        "everyone",
        "with caps, when a limit is near, and the room that it has left, in eighths of σ",
    )
    CONVERGED = ("clearing", "everyone", "whether all nodes' residuals are within the tolerance")
    BALANCED = ("clearing", "everyone", "whether the surplus is small against total demand")
    RESERVE_PRICE = ("clearing", "everyone", "the price of reserve in each step")
    AUDIT = ("clearing", "everyone", "whether every node got its due from the rounds that count")
    SUMS = (
        "payoffs",
        "holders",
        "the sums of all schedules and of all parts in reserve, which should be 0 and 1, and "
        "whether the reserve price fits its shares",
    )
    PAYOFF = ("payoffs", "self", "its own payoffs, and the blinding of its commitment")
    COMMITMENTS = ("payoffs", "everyone", "each node's signed commitment to its balance")
    METER_STATES = (
        "recovery",
        "everyone",
        "which meters report in which steps, and from the substation the reserve signal",
    )
    RECOVERED = ("recovery", "silent", "its own recovered steps, but for those in a pair")
    MEMBERS_TOTAL = (
        "settlement",
        "substation",
        "the sum of all members' readings in each step, where its own meter does not give that",
    )
    OWN_SCHEDULE = ("settlement", "substation", "its own schedule, as the holders have it")
    REGULATION = (
        "settlement",
        "everyone",
        "when the feeder was short, and under the netted rule the price of imbalance, in each step",
    )
    CHECKS = (
        "settlement",
        "everyone",
        "whether each node's claim passed each check, with commitments and proofs",
    )
    RENT = ("settlement", "everyone", "the congestion rent, and the sum of all blindings")
    FINAL_BALANCE = ("settlement", "self", "its own imbalance, fee and final balance")
    SEALED = ("settlement", "substation", "shares of each node's amounts, encrypted for it alone")
    REVISION = (
        "revision",
        "everyone",
        "what it is shown in settlement once more, and so what the late readings changed in that",
    )
    MONTH_TOTAL = (
        "billing",
        "substation",
        "each member's total of a month, and what revisions changed in it, once the month is over",
    )
    MASKED = (
        "settlement",
        "holders",
        "values under fresh random masks, inside comparisons and roundings, also while clearing",
    )

    def __init__(self, phase: Phase, audience: Audience, words: str) -> None:
        self.phase, self.audience, self.words = phase, audience, words
