"""Issue a month's invoices, and write their files."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from pathlib import Path

from lemd.analysis.invoicing import InvoiceTerms
from lemd.errors import InputError, VerificationError
from lemd.formats.biller_file import BillerFile
from lemd.formats.output import replace_file
from lemd.formats.text import read_text
from lemd.market.month import Month
from lemd.node.billing.biller import accept
from lemd.node.billing.book import Book
from lemd.node.billing.run import InvoiceRun, biller_market, issued_invoices, plan_run
from lemd.node.billing.settlements import Transcripts
from lemd.node.clock import Clock
from lemd.node.store import Store
from lemd.records.billing import HAND_OVER, HandOver
from lemd.records.codec import TEXT, NewerFormatError
from lemd.records.invoice import INVOICE
from lemd.report.invoice import books_csv, invoice_page


def read_hand_over(path: Path) -> HandOver:
    try:
        return HAND_OVER.read(json.loads(read_text(path)))
    except NewerFormatError as error:
        raise InputError(f"{path}: {error}; upgrade lemd") from None
    except (ValueError, RecursionError):
        raise InputError(
            f"{path}: this is not a member's total; name the file of `lemd bill --hand-over`"
        ) from None


def invoice_month(
    state: Path,
    month: Month,
    out: Path | None,
    file: BillerFile | None,
    handed: Sequence[Path] = (),
    issued: date | None = None,
) -> tuple[InvoiceRun, list[Path]]:
    """What was found and written. Without `out` it is a preview, which changes nothing."""
    with Store.inspect(state) as store, Book.open(state, scratch=out is None) as book:
        market, transcripts = biller_market(store, month), Transcripts(store)
        for path in handed:
            given = read_hand_over(path)
            if problems := accept(book, given.node, given.openings, transcripts):
                raise VerificationError(f"{path}: {problems[-1]}")
        today = datetime.fromtimestamp(Clock.from_environment().now(), market.zone).date()
        run = plan_run(book, transcripts, InvoiceTerms(market, month, issued or today, file))
        latest = max((invoice.issued for invoice in issued_invoices(book)), default=date.min)
        if run.new and run.new[0].issued < latest:
            raise InputError(
                f"--date {run.new[0].issued}: an invoice is dated {latest} already, and numbers "
                "must follow dates; give that date or a later one"
            )
        if out is None or not run.invoices:
            return run, []
        files = _keep(book, month, run, file)
        _check_folder(out, files)
    # The invoices count from here on. If writing fails, the next run writes the same files.
    files[f"books-{month}.csv"] = books_csv(run.invoices)
    for name, text in files.items():
        replace_file(out / name, text, 0o600)
    return run, [out / name for name in files]


def _keep(book: Book, month: Month, run: InvoiceRun, file: BillerFile | None) -> dict[str, str]:
    """Store the new invoices with their files, and return all files of the month."""
    for invoice in run.new:
        book.add("invoice", invoice.node, invoice.number, INVOICE, invoice)
        name = f"{invoice.number}-{invoice.node}.html"
        book.add("file", str(month), name, TEXT, invoice_page(invoice))
    if file and run.new:
        from lemd.adapters.sepa import payment_files

        for name, text in payment_files(run.new, file):
            book.add("file", str(month), name, TEXT, text)
    return book.read("file", str(month), TEXT)


def _check_folder(out: Path, files: Mapping[str, str]) -> None:
    try:
        out.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}; choose another --out") from None
    for name, text in files.items():
        if (out / name).exists() and (out / name).read_bytes() != text.encode():
            raise InputError(
                f"{out / name}: this is not the file that lemd issues under that name; "
                "move it away, or choose another --out"
            )
