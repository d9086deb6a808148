"""Everything that the protocol ever opens, and to whom.

No value leaves the shares without one of these names, and `lemd privacy` reports from this list.
"""

from __future__ import annotations

from enum import Enum
from typing import Literal

Phase = Literal["clearing", "payoffs", "recovery", "settlement"]
Audience = Literal["everyone", "holders", "substation", "owner", "self", "silent", "neighbours"]


class Opening(Enum):
    TOTALS = (
        "clearing",
        "everyone",
        "the sums of all nodes' σ and σ² in each step, and one number for the market's size",
    )
    FEEDER_FORECAST = ("clearing", "substation", "the sum of all forecasts in each step")
    LIMIT_MOMENTS = (
        "clearing",
        "owner",
        "for each limit that it owns, the weighted sums of reactive demand and of σ²",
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
        "in each iteration, inner products of the whole market's residuals",
    )
    LIMIT_TOTALS = (
        "clearing",
        "owner",
        "for each limit that it owns, the weighted sums of scheduled power and of reserve",
    )
    RESERVE_HELD = ("clearing", "everyone", "the sum of all reserve in each step")
    LIMIT_STATES = (
        "clearing",
        "everyone",
        "which limits were broken on the way, and when and by how much one cannot be kept",
    )
    CONVERGED = ("clearing", "everyone", "whether all nodes' residuals are within the tolerance")
    BALANCED = ("clearing", "everyone", "whether the surplus is small against total demand")
    RESERVE_PRICE = ("clearing", "everyone", "the price of reserve in each step")
    AUDIT = ("clearing", "everyone", "whether every node got its due from the rounds that count")
    PAYOFF = ("payoffs", "self", "its own payoffs, and the blinding of its commitment")
    COMMITMENTS = ("payoffs", "everyone", "each node's signed commitment to its balance")
    METER_STATES = (
        "recovery",
        "everyone",
        "which meters report, and from the substation the reserve signal and when the feeder "
        "was short",
    )
    RECOVERED = ("recovery", "silent", "its equal part of its island's total, unless it is a pair")
    CHECKS = (
        "settlement",
        "everyone",
        "whether each node's claim passed each check, with commitments and proofs",
    )
    RENT = ("settlement", "everyone", "the congestion rent, and the sum of all blindings")
    FINAL_BALANCE = ("settlement", "self", "its own imbalance and final balance")
    SEALED = ("settlement", "substation", "absent nodes' shares, encrypted for those nodes alone")
    MASKED = (
        "settlement",
        "holders",
        "values under fresh random masks, inside comparisons and roundings, also while clearing",
    )

    def __init__(self, phase: Phase, audience: Audience, words: str) -> None:
        self.phase, self.audience, self.words = phase, audience, words
