"""Payment files for the biller's bank. Each is checked against its ISO 20022 schema."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

from sepaxml import SepaDD, SepaTransfer
from text_unidecode import unidecode

from lemd.analysis.invoicing import SEPA_CURRENCY
from lemd.formats.biller_file import BillerFile, BillerTable, MemberTable
from lemd.records.invoice import Invoice

DEBIT_SCHEMA = "pain.008.001.08"
TRANSFER_SCHEMA = "pain.001.001.09"


def _account(party: BillerTable | MemberTable) -> dict[str, Any]:
    # The schema takes any text, but banks need only accept these characters.
    name = re.sub(r"[^A-Za-z0-9+?/:().,' -]", " ", unidecode(party.name).replace("&", "+"))
    account = {"name": " ".join(name.split())[:70] or "Member", "IBAN": party.iban}
    return account | ({"BIC": party.bic} if party.bic else {})


def _payment(invoice: Invoice, file: BillerFile) -> dict[str, Any]:
    return _account(file.members[invoice.node]) | {
        "amount": abs(invoice.gross_cents),
        "description": f"{invoice.kind.capitalize()} {invoice.number}, electricity {invoice.month}",
        "endtoend_id": invoice.number,
    }


def payment_files(invoices: Sequence[Invoice], file: BillerFile) -> Iterator[tuple[str, str]]:
    """The name and the text of each file that these invoices need."""
    biller = _account(file.biller) | {"batch": True, "currency": SEPA_CURRENCY}
    if debited := [invoice for invoice in invoices if invoice.payment == "direct debit"]:
        debits = SepaDD(biller | {"creditor_id": file.biller.creditor_id}, DEBIT_SCHEMA)
        for invoice in debited:
            member = file.members[invoice.node]
            mandate = {"mandate_id": member.mandate, "mandate_date": member.mandate_date}
            when = {"type": "RCUR", "collection_date": invoice.due}
            debits.add_payment(_payment(invoice, file) | mandate | when)
        yield f"sepa-debit-{debited[0].number}.xml", debits.export(validate=True).decode()
    if paid := [invoice for invoice in invoices if invoice.payment == "transfer"]:
        transfers = SepaTransfer(biller, TRANSFER_SCHEMA)
        for invoice in paid:
            transfers.add_payment(_payment(invoice, file) | {"execution_date": invoice.due})
        yield f"sepa-transfer-{paid[0].number}.xml", transfers.export(validate=True).decode()
