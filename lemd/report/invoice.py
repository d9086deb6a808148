"""An invoice as a page, and a month's invoices as a table for the books."""

from __future__ import annotations

from collections.abc import Sequence

from lemd.market.month import from_cents
from lemd.records.invoice import Invoice
from lemd.report.csv_text import csv_text, text_cell
from lemd.report.page import plain_page

_BOOKS = ("number", "kind", "date", "due", "month", "node", "name", "vat_id", "currency")
_BOOKS_MONEY = ("net", "vat_percent", "vat", "gross", "payment", "final")


def invoice_page(invoice: Invoice) -> str:
    # A credit note shows what the member receives as positive.
    sign = 1 if invoice.kind == "invoice" else -1
    context = {"invoice": invoice, "shown": lambda count: from_cents(sign * count)}
    return plain_page("invoice.html", context)


def books_csv(invoices: Sequence[Invoice]) -> str:
    """A row for each invoice and rate of VAT."""
    rows = (
        [
            invoice.number,
            invoice.kind,
            *map(str, (invoice.issued, invoice.due, invoice.month)),
            *map(text_cell, (invoice.node, invoice.member.name, invoice.member.vat_id or "")),
            text_cell(invoice.currency),
            from_cents(group.net_cents),
            group.percent,
            from_cents(group.vat_cents),
            from_cents(group.gross_cents),
            invoice.payment,
            str(invoice.final).lower(),
        ]
        for invoice in invoices
        for group in invoice.groups
    )
    return csv_text([*_BOOKS, *_BOOKS_MONEY], rows)
