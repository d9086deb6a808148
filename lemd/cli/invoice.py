"""`lemd invoice`: the biller issues a month's invoices."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lemd.cli import options
from lemd.cli.bill import MonthOption, parse_month
from lemd.cli.options import harmless
from lemd.errors import InputError, LemdError, VerificationError

if TYPE_CHECKING:
    from lemd.market.month import Month
    from lemd.node.billing.run import InvoiceRun
    from lemd.records.invoice import Invoice


def register(app: typer.Typer) -> None:
    app.command()(invoice)


def invoice(
    state: Annotated[Path, typer.Option(metavar="DIR", help="The substation's --state.")],
    month: MonthOption,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where the invoices and bank files go.")
    ] = None,
    preview: Annotated[
        bool, typer.Option("--preview", help="Show what would be issued, and change nothing.")
    ] = False,
    biller: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Names, accounts and VAT. Default: STATE/biller.toml."),
    ] = None,
    total: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A member's file from `lemd bill --hand-over`."),
    ] = None,
    date: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="The invoices' date. Default: today.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """At the substation: check each member's total of a month, and issue its invoice."""
    from lemd.adapters.invoices import invoice_month
    from lemd.formats.biller_file import FILE, read_biller

    wanted = parse_month(month)
    if out is None and not preview:
        raise InputError("--out is missing; name a folder for the invoices, or give --preview")
    try:
        issued = options.parse_day(date) if date else None
    except InputError:
        raise InputError(f"--date {date}: is not a date; write YYYY-MM-DD") from None
    path = biller or state / FILE
    file = read_biller(path) if biller or path.exists() else None
    run, written = invoice_month(state, wanted, None if preview else out, file, total or (), issued)
    if as_json:
        print(json.dumps(_data(run, wanted, written, preview), indent=2))
    else:
        lines = [*_table(run, preview), *_findings(run, wanted)]
        if file is None:
            lines.append(
                f"There is no {path}, so invoices bear node ids and no VAT, and no SEPA files are "
                "made. To add it, write [biller] with name, vat_percent, iban and creditor_id, and "
                "a [members.ID] with name, iban, mandate and mandate_date for each member "
                "(docs/billing.md)."
            )
        if written:
            lines.append(f"Wrote {len(written)} files to {out}.")
        elif preview:
            lines.append("This is a preview: nothing was issued or written.")
        print("\n".join(map(harmless, lines)))
    if run.problems:
        raise VerificationError(
            "\n".join(f"{problem}; it has no invoice" for problem in run.problems)
        )
    if not run.invoices:
        raise LemdError(f"{wanted}: there is nothing to invoice yet")


def _money(count: int) -> float:
    return count / 100


def _table(run: InvoiceRun, preview: bool) -> Iterator[str]:
    if not (invoices := run.invoices):
        return
    first, width = invoices[0], max(len(f"{i.number}  {i.member.name}") for i in invoices)

    def row(label: str, some: list[Invoice], remark: str = "") -> str:
        net, vat = sum(i.net_cents for i in some), sum(i.vat_cents for i in some)
        amounts = "".join(f"{_money(count):10.2f}" for count in (net, vat, net + vat))
        return f"{label:<{width}}{amounts}  {remark}".rstrip()

    yield f"{first.market}, {first.month.name}: {first.currency}, positive when the member pays"
    yield f"{'':<{width}}{'Net':>10}{'VAT':>10}{'Total':>10}"
    for i in invoices:
        status = "issued before" if i not in run.new else "to be issued" if preview else "new"
        remarks = [i.kind, *([] if i.final else ["provisional"]), status]
        yield row(f"{i.number}  {i.member.name}", [i], ", ".join(remarks))
    yield row("Sum", invoices)


def _findings(run: InvoiceRun, month: Month) -> Iterator[str]:
    from lemd.market.month import describe_days

    if run.missing_days:
        yield f"Missing days, which are not settled: {describe_days(run.missing_days)}."
    if run.missing_members:
        yield f"Missing members, which have sent no total: {', '.join(run.missing_members)}."
    for node, days in run.unbilled.items():
        yield f"Node {node}'s total lacks {describe_days(days)}."
    if run.missing_members or run.unbilled:
        yield (
            "A daemon sends its total once the month has no more days to settle. A single day "
            "waits for the next month. A member can also write its total with "
            f"`lemd bill --state DIR --month {month} --hand-over FILE`; give that as --total FILE."
        )
    if run.for_next:
        yield f"Revisions wait for the next month's invoice of: {', '.join(run.for_next)}."
    for skipped in sorted(run.skipped):
        yield (
            f"{skipped} has no invoices in this state. Unless they were issued from a state that "
            f"is lost, run this with --month {skipped} too."
        )


def _data(run: InvoiceRun, month: Month, written: list[Path], preview: bool) -> dict[str, Any]:
    return {
        "format": 1,
        "month": str(month),
        "preview": preview,
        "invoices": [
            {
                "number": i.number,
                "kind": i.kind,
                "node": i.node,
                "new": i in run.new,
                "final": i.final,
                "payment": i.payment,
                "net": _money(i.net_cents),
                "vat": _money(i.vat_cents),
                "gross": _money(i.gross_cents),
                "lines": [
                    {"month": str(line.month), "text": line.text, "net": _money(line.net_cents)}
                    for line in i.lines
                ],
            }
            for i in run.invoices
        ],
        "missing_days": [str(day) for day in run.missing_days],
        "missing_members": run.missing_members,
        "unbilled_days": {node: list(map(str, days)) for node, days in run.unbilled.items()},
        "files": list(map(str, written)),
    }
