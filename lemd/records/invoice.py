"""An issued invoice or credit note. Its amounts are cents, positive when the member pays."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Literal

from lemd.market.month import Month, cents, from_cents
from lemd.records.billing import MONTH
from lemd.records.codec import (
    DATE,
    FLAG,
    TEXT,
    TEXTS,
    WHOLE,
    Codec,
    checked,
    converted,
    listed,
    optional,
    record,
    versioned,
)
from lemd.records.money import MONEY

# How the money moves: by a file for the biller's bank, or else as the two arrange it.
Payment = Literal["direct debit", "transfer", "manual", "none"]


@dataclass(frozen=True)
class InvoiceParty:
    name: str
    address: tuple[str, ...] = ()
    vat_id: str | None = None
    iban: str | None = None


@dataclass(frozen=True)
class InvoiceLine:
    """A month's `openings`, by their place. `units` is their total, positive when received."""

    text: str
    detail: str
    month: Month
    openings: tuple[int, ...]
    units: int
    net_cents: int
    vat_percent: Decimal


@dataclass(frozen=True)
class VatGroup:
    percent: Decimal
    net_cents: int

    @property
    def vat_cents(self) -> int:
        return cents(from_cents(self.net_cents) * self.percent / 100)

    @property
    def gross_cents(self) -> int:
        return self.net_cents + self.vat_cents


@dataclass(frozen=True)
class Invoice:
    number: str
    issued: date
    due: date
    month: Month
    market: str
    currency: str
    node: str
    biller: InvoiceParty
    member: InvoiceParty
    lines: tuple[InvoiceLine, ...]
    final: bool
    payment: Payment
    notes: tuple[str, ...]

    @property
    def groups(self) -> list[VatGroup]:
        """VAT is rounded once for each rate."""
        return [
            VatGroup(rate, sum(line.net_cents for line in self.lines if line.vat_percent == rate))
            for rate in sorted({line.vat_percent for line in self.lines})
        ]

    @property
    def net_cents(self) -> int:
        return sum(line.net_cents for line in self.lines)

    @property
    def vat_cents(self) -> int:
        return sum(group.vat_cents for group in self.groups)

    @property
    def gross_cents(self) -> int:
        return self.net_cents + self.vat_cents

    @property
    def kind(self) -> str:
        return "invoice" if self.gross_cents >= 0 else "credit note"


_PERCENT: Codec[Decimal] = converted(TEXT, str, Decimal)
_PARTY = record(InvoiceParty, name=TEXT, address=TEXTS, vat_id=optional(TEXT), iban=optional(TEXT))
_LINE = record(
    InvoiceLine,
    text=TEXT,
    detail=TEXT,
    month=MONTH,
    openings=listed(WHOLE),
    units=MONEY,
    net_cents=WHOLE,
    vat_percent=_PERCENT,
)
INVOICE = versioned(
    record(
        Invoice,
        number=TEXT,
        issued=DATE,
        due=DATE,
        month=MONTH,
        market=TEXT,
        currency=TEXT,
        node=TEXT,
        biller=_PARTY,
        member=_PARTY,
        lines=listed(_LINE),
        final=FLAG,
        payment=checked(Payment),
        notes=TEXTS,
    ),
    1,
)
