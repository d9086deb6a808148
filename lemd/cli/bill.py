"""`lemd bill`: a member's month."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lemd.cli import options
from lemd.cli.options import harmless
from lemd.errors import InputError

if TYPE_CHECKING:
    from lemd.market.month import Month
    from lemd.market.month_bill import MonthBill
    from lemd.node.store import Store

MonthOption = Annotated[str, typer.Option(metavar="YYYY-MM", help="The calendar month.")]


def register(app: typer.Typer) -> None:
    app.command()(bill)


def parse_month(text: str) -> Month:
    from lemd.market.month import Month

    try:
        return Month.parse(text)
    except ValueError:
        raise InputError(f"--month {text}: is not a month; write YYYY-MM") from None


def bill(
    state: Annotated[Path, typer.Option(metavar="DIR", help="The daemon's --state.")],
    month: MonthOption,
    as_json: options.AsJson = False,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write every step of the month here.")
    ] = None,
    hand_over: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the month's total for the biller, as it stands."),
    ] = None,
) -> None:
    """Show this node's bill for a month, day by day."""
    from lemd.formats.output import replace_file
    from lemd.node.billing.own_month import month_bill, stored_statement
    from lemd.node.store import Store
    from lemd.report.month import steps_csv

    wanted = parse_month(month)
    for option, path in (("--csv", csv), ("--hand-over", hand_over)):
        if path and path.exists() and not path.is_file():
            raise InputError(f"{option} {path}: is not a plain file; name a file to write")
    with Store.inspect(state) as store:
        found, node = month_bill(store, wanted), store.fact("node")
        last = store.cleared(found.days[-1].day) if found.days else None
        if csv:
            statements = (stored_statement(store, day.day) for day in found.days)
            replace_file(csv, steps_csv(filter(None, statements)), 0o600)
        if hand_over:
            _hand_over(store, wanted, hand_over)
    currency = last.public.market.currency if last else None
    if as_json:
        print(json.dumps(_data(found, node, currency), indent=2))
    else:
        print("\n".join(map(harmless, _lines(found, node, currency))))


def _hand_over(store: Store, month: Month, path: Path) -> None:
    from lemd.formats.output import json_text, replace_file
    from lemd.node.billing.book import Book
    from lemd.node.billing.member import hand_over
    from lemd.protocol.month import FEWEST_DAYS
    from lemd.records.billing import HAND_OVER

    with Book.open(store.folder) as book:
        given = hand_over(store, book, store.fact("node"), month)
        if not given.openings:
            raise InputError(f"--month {month}: has no statement, so there is nothing to hand over")
        replace_file(path, json_text(HAND_OVER.write(given)), 0o600)
    notes = [f"Wrote {path}. The biller gives it to `lemd invoice --total`."]
    last = given.openings[-1]
    if len(days := last.new_days or last.revised_days) < FEWEST_DAYS:
        notes.append(f"It shows the biller the amount of a single day, {days[0]}.")
    print("\n".join(map(harmless, notes)), file=sys.stderr)


def _data(bill: MonthBill, node: str, currency: str | None) -> dict[str, Any]:
    return {
        "format": 1,
        "node": node,
        "month": str(bill.month),
        "currency": currency,
        "total": bill.total,
        "final": bill.final,
        "saving": bill.saving,
        "drawn_kwh": bill.drawn_kwh,
        "fed_in_kwh": bill.fed_in_kwh,
        "days": [asdict(day) | {"day": str(day.day)} for day in bill.days],
        "missing_days": [str(day) for day in bill.missing_days],
    }


def _lines(bill: MonthBill, node: str, currency: str | None) -> Iterator[str]:
    from lemd.market.month import cents, describe_days, from_cents

    def row(label: object, count: int, *values: float | None) -> str:
        cells = ("-" if value is None else f"{round(value, 2) + 0.0:.2f}" for value in values)
        return f"{label!s:<10}{from_cents(count):>10}" + "".join(f"{cell:>12}" for cell in cells)

    if not bill.days:
        yield f"Node {node} has no statement of {bill.month.name}."
        return
    yield f"Node {node}, {bill.month.name}: {currency} before VAT, positive when you receive it"
    yield f"{'Day':<10}{'Amount':>10}{'Saved':>12}{'Drawn kWh':>12}{'Fed in kWh':>12}"
    for day, count in zip(bill.days, bill.day_cents, strict=True):
        marks = ["provisional"] * (not day.final) + ["estimated"] * bool(day.estimated_steps)
        figures = row(day.day, count, day.saving, day.drawn_kwh, day.fed_in_kwh)
        yield f"{figures}  {', '.join(marks)}".rstrip()
    total = cents(bill.total)
    yield row("Total", total, bill.saving, bill.drawn_kwh, bill.fed_in_kwh)
    state = "This is final." if bill.final else "This may still change."
    yield f"You {'receive' if total > 0 else 'pay'} {from_cents(abs(total))} {currency}. {state}"
    if bill.saving is not None:
        saved = cents(bill.saving)
        some = f", on the {bill.compared} days with readings" * (bill.compared < len(bill.days))
        way = "better" if saved >= 0 else "worse"
        amount = f"{from_cents(abs(saved))} {currency}"
        yield f"You are {amount} {way} off than on a plain metered bill{some}."
    if bill.missing_days:
        yield f"Missing days, which have no statement: {describe_days(bill.missing_days)}."
