"""The biller's month: check each member's totals, draft what is due, and name what is missing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date

from lemd.analysis.invoicing import InvoiceTerms, draft
from lemd.errors import InputError, VerificationError
from lemd.market.month import Month
from lemd.market.public import Market
from lemd.node.billing.book import Book
from lemd.node.billing.settlements import Transcripts
from lemd.node.store import Store
from lemd.protocol.month import check_opening, covered
from lemd.records.billing import MonthOpening
from lemd.records.invoice import INVOICE, Invoice


@dataclass(eq=False)
class InvoiceRun:
    """What a run finds of one month.

    `missing_days` never settled. `missing_members` have sent no total, and `unbilled` has each
    other member's settled days that its totals lack. `skipped` are earlier months with no invoice.
    """

    issued_before: list[Invoice]
    new: list[Invoice] = field(default_factory=list)
    missing_days: list[date] = field(default_factory=list)
    missing_members: list[str] = field(default_factory=list)
    unbilled: dict[str, list[date]] = field(default_factory=dict)
    for_next: list[str] = field(default_factory=list)
    skipped: set[Month] = field(default_factory=set)
    problems: list[str] = field(default_factory=list)

    @property
    def invoices(self) -> list[Invoice]:
        return sorted([*self.issued_before, *self.new], key=lambda i: (i.issued.year, i.number))


def biller_market(store: Store, month: Month) -> Market:
    """The market as it last was by the end of a month, which must be this node's to bill."""
    days = [status.day for status in store.recent_days(-1) if Month.of(status.day) <= month]
    cleared = next(filter(None, map(store.cleared, reversed(days))), None)
    if cleared is None:
        raise InputError(f"{store.folder}: no day of {month} is settled here; check --month")
    market = cleared.public.market
    if store.fact("node") != market.substation:
        raise InputError(
            f"{store.folder}: this is the state of a member, and node {market.substation} is the "
            "biller; run this with its state, or `lemd bill` with this one"
        )
    return market


def issued_invoices(book: Book) -> list[Invoice]:
    return [
        i for node in book.owners("invoice") for i in book.read("invoice", node, INVOICE).values()
    ]


def plan_run(book: Book, transcripts: Transcripts, terms: InvoiceTerms) -> InvoiceRun:
    month, issued = terms.month, issued_invoices(book)
    run = InvoiceRun([invoice for invoice in issued if invoice.month == month])
    days_of: dict[str, list[date]] = {}
    for day in month.days:
        if latest := transcripts.latest(day):
            for entry in latest[1].entries:
                days_of.setdefault(entry.node, []).append(day)
        else:
            run.missing_days.append(day)
    for node in dict.fromkeys([*days_of, *book.owners("opening")]):
        if node != terms.market.substation:
            try:
                openings = book.openings(node)
                _bill(run, terms, transcripts, node, days_of.get(node, []), openings, issued)
            except VerificationError as error:
                run.problems.append(str(error))
    return run


def _bill(
    run: InvoiceRun,
    terms: InvoiceTerms,
    transcripts: Transcripts,
    node: str,
    days: Sequence[date],
    openings: Sequence[MonthOpening],
    issued: Sequence[Invoice],
) -> None:
    month, shown = terms.month, covered(openings)
    lacking = [day for day in days if day not in shown]
    if days and len(lacking) == len(days):
        run.missing_members.append(node)
        return
    if lacking:
        run.unbilled[node] = lacking
    billed = {n for i in issued if i.node == node for line in i.lines for n in line.openings}
    due = {n: o for n, o in enumerate(openings) if n not in billed and o.month <= month}
    if any(invoice.node == node for invoice in run.issued_before):
        run.for_next += [node] if due else []
        return
    # A month that nobody was invoiced for has a run of its own to come.
    skipped = {o.month for o in due.values()} - {month, *(invoice.month for invoice in issued)}
    run.skipped |= skipped
    due = {place: opening for place, opening in due.items() if opening.month not in skipped}
    if not due:
        return
    for place, opening in due.items():
        check_opening(node, opening, openings[:place], transcripts)
    if terms.file and node not in terms.file.members:
        run.problems.append(f'node {node}: the biller\'s file lacks it; add [members."{node}"]')
        return
    used = (transcripts(version) for version in covered(due.values()).values())
    final = all(transcript and transcript.header.is_final for transcript in used)
    run.new.append(draft(terms, node, due, [*issued, *run.new], lacking, final=final))
