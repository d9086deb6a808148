"""What a curious party really gets of its neighbours, from a recorded day.

The weights of each opened sum are found by probing its round with single values, so nothing here
rests on the model by which `lemd privacy` reports.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import nnls

from lemd.market.openings import Opening
from lemd.market.uncertainty import own_variance

# For each kind of data, the quantities that lead to it, and the way from each.
_WAYS = {
    "σ": {
        "variance": lambda v: np.sqrt(abs(v)),
        "upward variance": lambda v: np.sqrt(abs(v)),
        "sigma": abs,
        "plant sigma": abs,
        "common": abs,
    },
    "demand": {"reactive": abs, "least": abs, "power": abs, "forecast": abs},
    "schedule": {"power": lambda p: p, "forecast": lambda p: p},
}
_NOT_NEGATIVE = {"variance", "upward variance", "sigma", "plant sigma"}
# In fewer steps than these, an estimate can be right by luck.
FEWEST_STEPS = 6
# An error from `_RETESTED` on is taken as it is.
_LARGER, _RETESTED = 1.5, 0.2


@dataclass(frozen=True, order=True)
class Estimate:
    """`error` is the RMS error over the RMS of the truth, in the steps that were opened.

    A home that happens to be near the average is guessed well by luck, and the party cannot tell.
    So `tracking` is the larger of that error and the same method's if the home were half as large
    again.
    """

    tracking: float
    error: float
    party: str
    node: str
    kind: str


def _unit_kw(recording):
    return next(iter(recording.cleared.values())).power_kw


def _probed(linear, requests, place):
    """By party, its outputs' weights on each member's row `place`, as (output, step, member)."""
    zeros = {node: list(np.zeros((linear.inputs(node), linear.width))) for node in requests}
    found = defaultdict(list)
    for node, rows in zeros.items():
        probe = [*rows[:place], np.ones(linear.width), *rows[place + 1 :]]
        for party, outputs in linear.apply(zeros | {node: probe}).items():
            found[party].append(np.reshape(outputs, (-1, linear.width)))
    return {party: np.stack(columns, axis=-1) for party, columns in found.items()}


def equations(recording):
    """By party and quantity, the sums that it was shown, as weights by step and member, and values.

    Of the schedules it is granted the sums of the final ones, which the iterations only approach.
    """
    private, steps = recording.private, recording.public.day.steps
    shown = {party: defaultdict(list) for party in private}
    truth = {
        "variance": np.array([own_variance(own) for own in private.values()]),
        "sigma": np.array([own.sigma_kw for own in private.values()]),
        "common": np.array([own.common_kw for own in private.values()]),
        "forecast": np.array([own.forecast_kw for own in private.values()]),
        "power": np.array([recording.cleared[node].schedule.injection_kw for node in private]),
    }
    ones, substation = np.ones((steps, len(private))), recording.public.market.substation
    for party in private:
        for name in ("variance", "sigma", "common", "power"):
            shown[party][name].append(ones)
    shown[substation]["forecast"].append(ones)
    probed = set()
    for requests, _ in recording.rounds:
        linear = requests[substation].map
        if linear and linear.opening in (Opening.LIMIT_MOMENTS, Opening.CAP_SUMS):
            names = linear.names
        elif linear and linear.opening is Opening.LIMIT_TOTALS:
            names, key = ["power"], tuple((k, when.tobytes()) for k, when in linear.wanted.items())
            if key in probed:
                continue
            probed.add(key)
        else:
            continue
        for place, name in enumerate(names):
            if name not in truth and name != "reserve":
                unit = _unit_kw(recording) ** (2 if name.endswith("variance") else 1)
                truth[name] = (
                    np.array([request.rows[place] for request in requests.values()]) * unit
                )
                shown[substation][name].append(ones)
            for party, weights in _probed(linear, requests, place).items():
                shown[party][name] += [row[:steps] for row in weights if row.any()]
    return shown, truth


def _solutions(weights, values, not_negative):
    """Estimates of all unknowns in one step, by several methods."""
    scale = np.linalg.norm(weights, axis=1)
    weights, values = (
        weights[scale > 0] / scale[scale > 0, None],
        values[scale > 0] / scale[scale > 0],
    )
    if not len(values):
        return np.zeros((4, weights.shape[1]))
    inverse = np.linalg.pinv(weights, rcond=1e-9)
    least_norm, alike = inverse @ values, inverse @ weights.sum(axis=1)
    # All homes are taken to be alike, and what that leaves unexplained is spread by least norm.
    mean = (alike @ least_norm) / max(alike @ alike, 1e-12)
    # Each node is given the whole of the sum in which it weighs most.
    best = np.argmax(abs(weights), axis=0)
    largest = weights[best, np.arange(weights.shape[1])]
    dominant = np.divide(values[best], largest, out=np.zeros(len(largest)), where=largest != 0)
    bounded = nnls(weights, values, maxiter=1000)[0] if not_negative else least_norm
    return np.array([least_norm, mean + least_norm - mean * alike, dominant, bounded])


def _guesses(name, weights, truth):
    """By method, step and node, the estimates of a quantity whose `truth` is by node and step."""
    values = np.einsum("tsn,nt->ts", weights, truth)
    steps = zip(weights, values, strict=True)
    return np.stack([_solutions(*step, name in _NOT_NEGATIVE) for step in steps], axis=1)


def _errors(name, kind, guesses, truth):
    """Each method's error. Reactive demand is turned into demand by the usual power factors."""
    guesses = _WAYS[kind][name](guesses)
    if name == "reactive":
        guesses = np.vstack([guesses / np.tan(np.arccos(factor)) for factor in (0.9, 0.95, 0.98)])
    return np.linalg.norm(guesses - truth, axis=1) / np.linalg.norm(truth)


def _from_quantity(name, weights, truth, targets):
    """(column, kind, error, tracking) for each unknown, in all steps and those with most sums."""
    guesses, sums = _guesses(name, weights, truth), weights.any(axis=2).sum(axis=1)
    choices = [steps for steps in (sums > 0, sums == sums.max()) if steps.sum() >= FEWEST_STEPS]
    kinds = [kind for kind, ways in _WAYS.items() if name in ways]
    for steps, kind, column in product(choices, kinds, range(len(truth))):
        if (target := targets[kind][column, steps]).any():
            errors = tracking = _errors(name, kind, guesses[:, steps, column], target)
            if errors.min() < _RETESTED:
                larger = truth[:, steps].copy()
                larger[column] *= _LARGER ** (2 if name.endswith("variance") else 1)
                again = _guesses(name, weights[steps], larger)[:, :, column]
                tracking = np.maximum(errors, _errors(name, kind, again, target * _LARGER))
            yield column, kind, float(errors.min()), float(tracking.min())


def estimates(recording):
    """Each party's best estimate of each home, from the one that tracks most closely on."""
    shown, truth = equations(recording)
    nodes, owns, found = np.array(list(recording.private)), recording.private.values(), {}
    homes = nodes != recording.public.market.substation
    targets = {
        "σ": truth["sigma"],
        "demand": np.array([own.series["demand_kw"] for own in owns]),
        "schedule": truth["power"] * homes[:, None],
    }
    for party, by_name in shown.items():
        for name in (name for name in truth if by_name.get(name)):
            # The substation's schedule is as unknown to a home as any, but it has no σ or demand.
            unknown = (nodes != party) & (homes | (name == "power"))
            weights = np.stack(by_name[name], axis=1)[:, :, unknown]
            wanted = {kind: rows[unknown] for kind, rows in targets.items()}
            for column, kind, *errors in _from_quantity(
                name, weights, truth[name][unknown], wanted
            ):
                key = party, str(nodes[unknown][column]), kind
                found[key] = np.minimum(errors, found.get(key, np.inf)).tolist()
    return sorted(Estimate(tracking, error, *key) for key, (error, tracking) in found.items())
