"""A market folder's files with the comments that a person needs to edit them."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping

from lemd.formats.market_file import format_market
from lemd.formats.node_file import format_node
from lemd.formats.profile_file import format_profile
from lemd.formats.text import printable
from lemd.market.case import Case
from lemd.market.private import Household
from lemd.market.public import Market, Role

# Below 32768, where Linux starts the ports that it hands to outgoing connections.
FIRST_PORT = 17400

_MARKET = {
    "timezone": "A market day runs from midnight to midnight in this zone.",
    "step_minutes": "Any number that divides an hour.",
    "committee": (
        "Only these nodes hold shares of the others' data, which keeps a large market fast. "
        "Privacy then rests on an honest majority of them: if half or more collude, they can "
        "read every node's data. Choose members who are independent of each other, or remove the "
        "line, and every node holds shares."
    ),
    "quorum": (
        "How many holders of shares a session needs. As few as half of this number, rounded up, "
        "can together read every node's data, so a lower quorum lets more be away, and fewer "
        "collude. With a committee, it counts the committee's members."
    ),
    "nodes": (
        "Roles: substation (exactly one), prosumer, battery, and consumer (nothing to dispatch, "
        "though it may have PV). A bus holds any number of nodes. A node on one phase names it in "
        "phases. An address is where the node's daemon listens; "
        "these suit a trial on one machine, and `lemd simulate` ignores them."
    ),
    "prices.file": "Columns time,spot,up,down, per MWh. `lemd import prices` converts an export.",
    "prices.tariff_per_mwh": "The substation buys at spot plus this, and sells at spot less this.",
    "settlement.imbalance": (
        "Members' deviations cancel before the upper grid's tariff applies. The paper's rule, "
        '"two-price", charges each home for its own.'
    ),
    "settlement.recovery": (
        "A missing reading is the node's schedule, and its part of what is unexplained. "
        '"equal" splits a total among the silent meters.'
    ),
    "settlement.rent": 'Congestion rent goes back to the "members", or stays with the "operator".',
    "settlement.final_after_days": "For so many days, late readings can still revise a statement.",
    "grid.model": 'Limits hold in an AC power flow. "lindistflow" leaves out the losses.',
    "grid.outsiders": (
        "Set this to true if homes on the feeder are not members, so that no silent meter is "
        "charged with their load. The substation's file can then name a forecast of that load."
    ),
    "risk.voltage": "The accepted probability that a limit of each kind breaks in a step.",
    "deadlines.clearing": "For daemons: when they clear tomorrow and settle yesterday, local time.",
    "deadlines.join_seconds": "How long a session waits for a missing node.",
    "grid.nominal_kv": "Between phases. All impedances are ohms a phase at this voltage.",
    "grid.lines": (
        "A tree below the substation's bus. A line without limit_kva has no limit. r0_ohm and "
        "x0_ohm are its zero-sequence impedance, which counts where nodes are on one phase."
    ),
}
_NODE = {
    "forecast": (
        "Columns time,demand_kw,reactive_kvar,generation_kw,sigma_kw; sigma_kw is the standard "
        "deviation of the forecast's error. `lemd forecast` makes this file from meter readings."
    ),
    "battery.soc_min": "Parts of the capacity: the band to stay in, the start, and the least end.",
    "battery.cost_linear_per_mwh": "Paid for each MWh discharged, and earned for each one charged.",
    "battery.cost_quadratic_per_mw2h": "Wear: an hour at P megawatts costs this times P squared.",
    "reserve.price_per_mwh": "What the upper grid charges for the reserve that it holds.",
}
_ASSETS = """
# To offer an asset, remove the # in front of its lines{role}.
# [battery]
# capacity_kwh = 10.0
# power_kw = 5.0
#
# [generator]
# min_kw = 0.0
# max_kw = 5.0
# cost_linear_per_mwh = 150.0
"""
_RESERVE = """
# The upper grid holds reserve for free. To price it, remove the # in front of these lines.
# [reserve]
# price_per_mwh = 8.0
"""


def loopback_address(number: int) -> str:
    return f"127.0.0.1:{FIRST_PORT + number}"


def _comment(text: str) -> list[str]:
    return ["# " + line for line in textwrap.wrap(printable(text, 2000), 96)]


def _annotated(text: str, head: Iterable[str], comments: Mapping[str, str]) -> str:
    """TOML as lemd writes it, with `head` on top and a comment above each key in `comments`."""
    lines = [line for paragraph in head for line in [*_comment(paragraph), "#"]]
    lines[-1] = table = ""
    for line in text.rstrip("\n").split("\n"):
        if line.startswith("["):
            table = line.strip("[]") + "."
        if comment := comments.get(table + line.partition(" = ")[0]):
            lines += [""] * (not table) + _comment(comment)
        lines.append(line)
    return "\n".join(lines) + "\n"


def market_text(market: Market, notes: Iterable[str] = ()) -> str:
    head = "The public side of the market: every node holds this same file. Check it with "
    text = format_market(market)
    if not market.grid.outsiders:
        text = text.replace("\nlines = [", "\noutsiders = false\nlines = [")
    return _annotated(text, [head + "`lemd check`.", *notes], _MARKET)


def node_text(household: Household, role: Role, notes: Iterable[str] = ()) -> str:
    head = f"Private: only node {household.id} ({role}) holds this file and those that it names."
    text = _annotated(format_node(household), [head, *notes], _NODE)
    if household.assets:
        return text
    if role == "substation":
        return text + _RESERVE
    change = ",\n# and make the node a prosumer in market.toml" if role == "consumer" else ""
    return text + _ASSETS.format(role=change)


def case_files(
    case: Case,
    market_notes: Iterable[str] = (),
    node_notes: Mapping[str, Iterable[str]] | None = None,
) -> dict[str, str]:
    """Each file of the market's folder, by its path. The notes become comments at the top."""
    market = case.market
    files = {
        "market.toml": market_text(market, market_notes),
        market.prices_file: format_profile(case.prices, market.zone),
    }
    for node in market.nodes:
        household = case.households[node.id]
        notes = (node_notes or {}).get(node.id, ())
        files[f"nodes/{node.id}.toml"] = node_text(household, node.role, notes)
        if household.forecast:
            files[f"nodes/{node.id}.csv"] = format_profile(household.forecast, market.zone)
    return files
