"""A simulation on the terminal: live progress, and who pays what."""

from __future__ import annotations

from pathlib import Path
from typing import Self

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from lemd.cli.options import harmless
from lemd.market.result import DayResult
from lemd.simulation.engine import News

_LINE_EVERY = 20
_MONEY = {
    "Energy": "energy_payoff",
    "Reserve": "reserve_payoff",
    "Imbalance": "imbalance",
    "Fee": "local_fee",
    "Refund": "rent_returned",
    "Final": "final_balance",
}
_OPTIONAL = ("Fee", "Refund")


class Display:
    """Progress goes to standard error: one live line on a terminal, and now and then elsewhere."""

    def __init__(self) -> None:
        self._out = Console(markup=False, highlight=False, emoji=False)
        self._errors = Console(stderr=True, markup=False, highlight=False)
        self._status = self._errors.status("")
        self._phase = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._status.stop()

    def watch(self, news: News) -> None:
        line = news.phase
        if news.iteration is not None:
            line += f": iteration {news.iteration}, residual {news.residual:.1e}"
        if self._errors.is_terminal:
            self._status.start()
            self._status.update(line)
        elif news.phase != self._phase or (news.iteration or 1) % _LINE_EVERY == 0:
            self._errors.print(line)
        self._phase = news.phase

    def say(self, line: str) -> None:
        self._out.print(harmless(line), soft_wrap=True)

    def day(self, result: DayResult, folder: Path) -> None:
        self._status.stop()
        public, market = result.public, result.public.market
        self.say("")
        self.say(f"{market.name}, {public.day.date}: {market.currency}, positive when received")
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0))
        columns = {
            title: field
            for title, field in _MONEY.items()
            if title not in _OPTIONAL or abs(result.array(field)).max() >= 0.0005
        }
        for name in ("Node", "Role", "Price", *columns, ""):
            words = name in ("Node", "Role", "")
            table.add_column(name, justify="left" if words else "right", overflow="fold")
        for name, node in result.nodes.items():
            bill = node.bill
            money = [getattr(bill, field) for field in columns.values()]
            table.add_row(
                Text(harmless(name)),
                node.inputs.node.role,
                f"{node.award.price_per_mwh.mean():.1f}",
                *map(_amount, money),
                "UNVERIFIED" if not bill.verified else "recovered" if bill.recovered else "",
            )
        table.add_row("", "rent", *[""] * len(columns), _amount(result.congestion_rent))
        self._out.print(table)
        for limit in result.summary.relaxed:
            self.say(
                f"Relaxed at the value of lost load: {limit.limit} at "
                f"{public.day.describe(limit.steps)}, by up to {max(limit.excess_kw):.3g} kW"
            )
        for name, node in result.nodes.items():
            for note in node.award.schedule.notes:
                self.say(f"Node {name}, {note}")
        if result.islands:
            groups = ", ".join("{" + ", ".join(nodes) + "}" for nodes in result.islands)
            self.say(f"Recovered islands: {groups}")
        if not result.summary.converged:
            self.say(
                "Not converged in time. The schedule keeps all limits, but assumes prices "
                f"up to {result.summary.price_gap_per_mwh:.3g} per MWh away from the billed ones."
            )
        self.say(
            f"Cleared by {result.solver} in {result.iterations} "
            f"iteration{'s' * (result.iterations != 1)} and {result.seconds['clearing']:.1f} s, "
            f"with a surplus of {100 * result.relative_surplus:.4f} %."
        )
        self.say(f"Report: {folder / 'report.html'}")


def _amount(money: float) -> str:
    return f"{round(money, 3) + 0.0:.3f}"
