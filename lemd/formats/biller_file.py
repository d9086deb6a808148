"""The biller's own file: who issues invoices, and each member's name, account and VAT."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from stdnum import bic, iban
from stdnum.eu import at_02

from lemd.errors import InputError
from lemd.formats.schema import Name, TomlTable, format_problem, parse, suggestion
from lemd.formats.text import printable
from lemd.formats.toml_file import read_toml

FILE = "biller.toml"


def _checked(library: Any, what: str) -> Callable[[str], str]:
    def check(text: str) -> str:
        if not library.is_valid(text):
            raise ValueError(f"this is not {what}; check it for a typing error")
        return str(library.compact(text))

    return check


def _line(text: str) -> str:
    # Emoji and Persian names hold joiners, which print as nothing.
    bare = " ".join(re.sub("[\u200c\u200d]", "", text).split())
    if not bare or not bare.isprintable():
        raise ValueError("is empty or has a control code; write it as plain text")
    return " ".join(text.split())


def _mandate(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9+?/:().,' -]{1,35}", text):
        raise ValueError("banks take up to 35 letters, digits and + ? / - : ( ) . , ' here")
    return text


def _lines(value: Any) -> Any:
    return (
        [line for line in value.splitlines() if line.strip()] if isinstance(value, str) else value
    )


def _percent(value: Decimal) -> Decimal:
    if 0 < value < 1:
        raise ValueError(f"{value} looks like a fraction; write 20 for 20 %")
    return value


Iban = Annotated[str, AfterValidator(_checked(iban, "an IBAN"))]
Bic = Annotated[str, AfterValidator(_checked(bic, "a BIC"))]
Words = Annotated[str, AfterValidator(_line)]
Percent = Annotated[Decimal, Field(ge=0, le=100), AfterValidator(_percent)]


class _PartyTable(TomlTable):
    name: Words
    address: Annotated[tuple[Words, ...], BeforeValidator(_lines)] = ()
    vat_id: Words | None = None
    iban: Iban | None = None
    bic: Bic | None = None
    note: Words | None = None


class BillerTable(_PartyTable):
    creditor_id: Annotated[str, AfterValidator(_checked(at_02, "a SEPA creditor id"))] | None = None
    vat_percent: Percent
    due_days: Annotated[int, Field(ge=1, le=365)] = 14
    number_prefix: Annotated[str, Field(pattern=r"^([A-Za-z0-9][A-Za-z0-9-]{0,11})?$")] = ""


class MemberTable(_PartyTable):
    """`vat_percent` is for what it pays, and `credit_vat_percent` for what it is paid."""

    mandate: Annotated[Name, AfterValidator(_mandate)] | None = None
    mandate_date: date | None = None
    vat_percent: Percent | None = None
    credit_vat_percent: Percent = Decimal(0)
    reverse_charge: bool = False

    @model_validator(mode="after")
    def _whole(self) -> MemberTable:
        if self.mandate and not (self.iban and self.mandate_date):
            raise ValueError("mandate needs iban and mandate_date; add them")
        if self.reverse_charge and not self.vat_id:
            raise ValueError("reverse_charge needs the member's vat_id; add it")
        if self.reverse_charge and self.credit_vat_percent:
            raise ValueError("reverse_charge leaves no VAT to credit; remove credit_vat_percent")
        return self


@dataclass(frozen=True, eq=False)
class BillerFile:
    biller: BillerTable
    members: Mapping[str, MemberTable]


def read_biller(path: Path) -> BillerFile:
    data, known = read_toml(path), ("format", "biller", "members")
    problems = format_problem(data)
    problems += [f"{k} is not a known key; {suggestion(k, known)}" for k in data if k not in known]
    biller = parse(BillerTable, data.get("biller", {}), "biller", problems)
    tables = data.get("members", {})
    if not isinstance(tables, dict):
        problems.append("members should be tables, each headed [members.ID]")
        tables = {}
    members = {
        node: member
        for node, table in tables.items()
        if (member := parse(MemberTable, table, f"members.{printable(node)}", problems))
    }
    if biller and any(member.mandate for member in members.values()):
        problems += [
            f"biller.{key} is missing, and direct debits need it; add it"
            for key in ("iban", "creditor_id")
            if getattr(biller, key) is None
        ]
    if problems or not biller:
        raise InputError(*(f"{path}: {problem}" for problem in problems))
    return BillerFile(biller, members)
