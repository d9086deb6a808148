"""An OpenDSS circuit's lines and transformers, conductor by conductor, as three-phase branches."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from lemd.errors import InputError
from lemd.importers.grids.opendss.engine import DssElement

PHASE_NODES = (1, 2, 3)
# Phases whose impedances differ by more than this part are worth a note.
_UNEVEN = 0.05


@dataclass(frozen=True)
class DssBranch:
    """What joins two buses on some phases. Ohms and amperes are those at the second bus.

    A transformer has the rated voltages of its windings, between phases, and their taps.
    """

    name: str
    buses: tuple[str, str]
    phases: frozenset[int]
    self_ohm: complex
    mutual_ohm: complex
    amperes: float
    rated_kv: tuple[float, float] = (1.0, 1.0)
    taps: tuple[float, float] = (1.0, 1.0)
    delta: bool = False
    uneven: bool = False

    @property
    def ratio(self) -> float:
        return self.rated_kv[0] * self.taps[0] / (self.rated_kv[1] * self.taps[1])


def numbers(element: DssElement, name: str, label: str, least: float = -1e12) -> list[float]:
    """A property's value or values."""
    try:
        found = [float(text) for text in re.findall(r"[^][\s,]+", element.properties[name])]
    except ValueError:
        found = []
    if not found or not all(least <= value < 1e12 for value in found):
        raise InputError(f"{label}: {name} of {element.name} is no usable number; correct it")
    return found


def admittance(element: DssElement, label: str) -> NDArray[np.complex128]:
    size = sum(map(len, element.nodes))
    flat = np.array(element.admittance, dtype=float)
    if len(flat) != 2 * size * size or not (abs(flat) < 1e30).all():
        raise InputError(f"{label}: {element.name} has no usable impedance; correct it")
    return flat.view(complex).reshape(size, size)


def line_span(element: DssElement, label: str) -> DssBranch:
    """With a neutral of its own, impedances are those of the loops through it."""
    pairs = list(zip(*element.nodes, strict=True))
    live = [k for k, pair in enumerate(pairs) if set(pair) & set(PHASE_NODES)]
    neutral = [k for k, pair in enumerate(pairs) if k not in live and any(pair)]
    phases = frozenset(pairs[k][0] for k in live)
    if any(pairs[k][0] != pairs[k][1] for k in live) or len(phases) != len(live):
        raise InputError(f"{label}: {element.name} swaps phases; number both of its ends alike")
    if not live or len(neutral) > 1:
        raise InputError(
            f"{label}: {element.name} is a neutral alone, or has several; give each line its "
            "phases and at most one neutral"
        )
    # A conductor that is earthed at both ends has no voltage across it, and so drops out.
    kept = live + neutral
    try:
        ohms = np.linalg.inv(-admittance(element, label)[kept][:, np.add(kept, len(pairs))])
    except np.linalg.LinAlgError:
        raise InputError(f"{label}: {element.name} has no usable impedance; correct it") from None
    if neutral:
        ohms = ohms[:-1, :-1] - ohms[:-1, -1:] - ohms[-1:, :-1] + ohms[-1, -1]
    own, mutual = np.diag(ohms), ohms[~np.eye(len(live), dtype=bool)]
    rated = numbers(element, "normamps", label)[0] if element.kind == "line" else 0
    spread = max(abs(part - part.mean()).max() for part in (own, mutual) if len(part))
    return DssBranch(
        element.name,
        (element.buses[0], element.buses[1]),
        phases,
        complex(own.mean()),
        complex(mutual.mean()) if len(mutual) else 0j,
        rated if rated > 0 else math.inf,
        uneven=bool(spread > _UNEVEN * abs(own.mean())),
    )


def transformer_span(element: DssElement, label: str) -> DssBranch:
    if len(element.buses) != 2:
        raise InputError(
            f"{label}: {element.name} has {len(element.buses)} windings, and lemd models two; "
            "put the loads of a split-phase secondary on its primary bus"
        )
    kv, kva, taps = (numbers(element, name, label, 1e-6) for name in ("kvs", "kvas", "taps"))
    one, other = ([node for node in nodes if node in PHASE_NODES] for nodes in element.nodes)
    if one != other or len(set(one)) != element.phases or len(one) != element.phases:
        raise InputError(
            f"{label}: {element.name} lies between two phases, or swaps phases; replace it with a "
            "three-phase transformer"
        )
    # A single-phase transformer states its winding's own voltage.
    high, low = (value * (math.sqrt(3) if element.phases == 1 else 1) for value in kv)
    percent = complex(sum(numbers(element, "%rs", label)), numbers(element, "xhl", label)[0])
    whole_kva = kva[0] * 3 / element.phases
    usable = min(numbers(element, "normhkva", label, 1e-6)[0] / kva[0], 1)
    return DssBranch(
        element.name,
        (element.buses[0], element.buses[1]),
        frozenset(one),
        10 * percent * (low * taps[1]) ** 2 / whole_kva,
        0j,
        usable * whole_kva / (math.sqrt(3) * low) * min(taps[0] / taps[1], 1),
        (high, low),
        (taps[0], taps[1]),
        "delta" in element.properties["conns"],
    )


def banked(spans: Iterable[DssBranch], label: str) -> list[DssBranch]:
    """Branches that carry different phases between the same buses, as one."""
    bundles: dict[frozenset[str], list[DssBranch]] = defaultdict(list)
    for span in spans:
        bundles[frozenset(span.buses)].append(span)
    found = []
    for bundle in bundles.values():
        parallel = len({span.phases for span in bundle}) == 1
        found += bundle if parallel else [_bank(bundle, label)]
    return found


def _bank(bundle: Sequence[DssBranch], label: str) -> DssBranch:
    first, names = bundle[0], " and ".join(span.name for span in bundle[:3])
    phases = frozenset(phase for span in bundle for phase in span.phases)
    if len(phases) != sum(len(span.phases) for span in bundle):
        raise InputError(f"{label}: {names} share some of their phases; join them into one")
    ratios = [span.ratio if span.buses == first.buses else 1 / span.ratio for span in bundle]
    if any(abs(ratio / first.ratio - 1) > 1e-6 for ratio in ratios):
        raise InputError(f"{label}: {names} differ in their ratio; set their taps alike")
    own = sum(span.self_ohm * len(span.phases) for span in bundle) / len(phases)
    mutual = sum(span.mutual_ohm * math.comb(len(span.phases), 2) for span in bundle)
    return replace(
        first,
        phases=phases,
        self_ohm=own,
        mutual_ohm=mutual / math.comb(len(phases), 2),
        amperes=min(span.amperes for span in bundle),
        uneven=any(s.uneven or abs(s.self_ohm - own) > _UNEVEN * abs(own) for s in bundle),
    )
