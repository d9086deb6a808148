"""From a member's checked openings to its invoice: lines, rounding, VAT and the way to pay."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal

from lemd.formats.biller_file import BillerFile, BillerTable, MemberTable
from lemd.market.month import Month, cents, describe_days
from lemd.market.public import Market
from lemd.records.billing import MonthOpening
from lemd.records.invoice import Invoice, InvoiceLine, InvoiceParty
from lemd.records.money import money_text

SEPA_CURRENCY = "EUR"


@dataclass(frozen=True, eq=False)
class InvoiceTerms:
    """What all invoices of a run share. `file` is None where the biller has none."""

    market: Market
    month: Month
    issued: date
    file: BillerFile | None

    def number(self, issued: Sequence[Invoice]) -> str:
        """Invoices and credit notes share one series for each year, with no gaps."""
        count = sum(invoice.issued.year == self.issued.year for invoice in issued)
        prefix = self.file.biller.number_prefix if self.file else ""
        return f"{prefix}{self.issued.year}-{count + 1:04}"


def draft(
    terms: InvoiceTerms,
    node: str,
    openings: Mapping[int, MonthOpening],
    issued: Sequence[Invoice],
    missing_days: Sequence[date],
    *,
    final: bool,
) -> Invoice:
    """The invoice for these openings, by their place among the member's, after all `issued`."""
    market, file = terms.market, terms.file
    billed = [(i.number, line) for i in issued if i.node == node for line in i.lines]
    lines: list[InvoiceLine] = []
    for month in sorted({opening.month for opening in openings.values()}, reverse=True):
        own = {place: opening for place, opening in openings.items() if opening.month == month}
        lines.append(_line(terms, node, own, [pair for pair in billed if pair[1].month == month]))
    notes = (
        [] if final else ["Some days are provisional. Their revision is a line on the next bill."]
    )
    if missing_days:
        notes.append(f"Not included, and still to be billed: {describe_days(missing_days)}.")
    invoice = Invoice(
        terms.number(issued),
        terms.issued,
        terms.issued + timedelta(days=file.biller.due_days if file else 14),
        terms.month,
        market.name,
        market.currency,
        node,
        _party(file.biller) if file else InvoiceParty(market.name),
        _party(file.members[node]) if file else InvoiceParty(f"Node {node}"),
        tuple(lines),
        final,
        "manual",
        tuple(notes),
    )
    return _with_payment(invoice, file)


def _party(table: BillerTable | MemberTable) -> InvoiceParty:
    return InvoiceParty(table.name, table.address, table.vat_id, table.iban)


def _line(
    terms: InvoiceTerms,
    node: str,
    openings: Mapping[int, MonthOpening],
    billed: Sequence[tuple[str, InvoiceLine]],
) -> InvoiceLine:
    """One month's openings, so rounded that all of that month's lines give its rounded total."""
    (month,) = {opening.month for opening in openings.values()}
    units = sum(opening.total.units for opening in openings.values())
    whole = units + sum(line.units for _, line in billed)
    net_cents = -cents(Decimal(money_text(whole))) - sum(line.net_cents for _, line in billed)
    new = [day for opening in openings.values() for day in opening.new_days]
    revised = [day for o in openings.values() for day in o.revised_days if day not in new]
    details = [f"Days: {describe_days(new)}."] if new else []
    details += [f"Revised: {describe_days(revised)}."] if revised else []
    if billed:
        # A correction bears the VAT of what it corrects.
        number, first = billed[0]
        text, percent = f"Revision of {month.name}, billed as {number}", first.vat_percent
    else:
        way = "drawn less fed in" if net_cents >= 0 else "fed in less drawn"
        text = f"Electricity in {month.name}, {way}"
        percent = _vat_percent(terms.file, node, pays=net_cents >= 0)
    return InvoiceLine(text, " ".join(details), month, tuple(openings), units, net_cents, percent)


def _vat_percent(file: BillerFile | None, node: str, *, pays: bool) -> Decimal:
    if file is None:
        return Decimal(0)
    member = file.members[node]
    if not pays:
        return member.credit_vat_percent
    return file.biller.vat_percent if member.vat_percent is None else member.vat_percent


def _with_payment(invoice: Invoice, file: BillerFile | None) -> Invoice:
    due, gross, notes = invoice.due, invoice.gross_cents, list(invoice.notes)
    if file is None:
        notes.append("No VAT is included.")
        return replace(invoice, payment="manual" if gross else "none", notes=tuple(notes))
    biller, member, payment = file.biller, file.members[invoice.node], invoice.payment
    by_file = invoice.currency.upper() in (SEPA_CURRENCY, "€") and biller.iban and member.iban
    if gross == 0:
        payment, how = "none", "There is nothing to pay."
    elif gross > 0 and by_file and member.mandate:
        payment = "direct debit"
        how = (
            f"We will debit your account {member.iban} on {due}, under the mandate "
            f"{member.mandate} and the creditor id {biller.creditor_id}."
        )
    elif gross > 0:
        account = f" to {biller.iban}" if biller.iban else ""
        how = f"Please pay by {due}{account}, with the reference {invoice.number}."
    else:
        payment = "transfer" if by_file else "manual"
        how = f"We will pay you on {due}" + (f", to {member.iban}." if member.iban else ".")
    if member.reverse_charge and any(
        line.net_cents and not line.vat_percent for line in invoice.lines
    ):
        notes.append("Reverse charge: the recipient of the supply owes the VAT.")
    notes += [note for note in (member.note, biller.note) if note]
    return replace(invoice, payment=payment, notes=(how, *notes))
