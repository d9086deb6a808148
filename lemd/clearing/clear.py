"""Run every node's side of a distributed method in one process, in the clear."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lemd.clearing.exchange import (
    AllAgree,
    Announce,
    Cleared,
    Combine,
    Progress,
    Screen,
    Slice,
    SumCovers,
)
from lemd.clearing.methods import method_for
from lemd.market.outcome import Clearing
from lemd.market.private import NodeDay
from lemd.market.public import MarketDay
from lemd.market.settlement import award


def clear_admm(
    public: MarketDay,
    nodes: Mapping[str, NodeDay],
    progress: Callable[[Progress], None] | None = None,
) -> Clearing:
    start = method_for(public, tuple(nodes), secure=False)
    sides = {node: start(own) for node, own in nodes.items()}
    answers: Mapping[str, Any] = dict.fromkeys(sides)
    done: dict[str, Cleared] = {}
    while not done:
        requests = {}
        for node, side in sides.items():
            try:
                requests[node] = side.send(answers[node])
            except StopIteration as stop:
                done[node] = stop.value
        if requests:
            answers = _answer(requests, progress)
    duals = public.method.payoffs == "duals"
    awards = {
        node: award(
            public,
            cleared.schedule,
            cleared.dual_per_mwh if duals else cleared.price_per_mwh,
            cleared.summary.reserve_price,
            cleared.uncertainty_share,
        )
        for node, cleared in done.items()
    }
    traces = {node: cleared.trace for node, cleared in done.items() if cleared.trace}
    return Clearing(done[public.market.substation].summary, awards, traces)


def _answer(
    requests: Mapping[str, Any], progress: Callable[[Progress], None] | None
) -> Mapping[str, Any]:
    answer: Any = None
    match first := next(iter(requests.values())):
        case Combine(map=linear):
            summed = np.sum([request.summed for request in requests.values()], axis=0)
            if linear is None:
                return dict.fromkeys(requests, Slice(first.rows, summed))
            slices = linear.apply({node: list(r.rows) for node, r in requests.items()})
            unit = 2.0**-linear.shift
            return {
                node: Slice(np.reshape(slices.get(node, ()), (-1, linear.width)) * unit, summed)
                for node in requests
            }
        case Screen(loads=loads):
            tests = loads.apply({node: list(r.rows) for node, r in requests.items()})
            first = np.array([parts[0] for parts in tests]) - loads.centre
            second = np.array([parts[1] if len(parts) > 1 else 0 * parts[0] for parts in tests])
            answer = loads.gain * np.hypot(first, second) > 1
        case Announce():
            answer = {node: request.value for node, request in requests.items() if request.value}
        case AllAgree():
            answer = all(request.bit for request in requests.values())
        case SumCovers():
            answer = sum(request.term for request in requests.values()) >= 0
        case Progress() if progress:
            progress(first)
    return dict.fromkeys(requests, answer)
