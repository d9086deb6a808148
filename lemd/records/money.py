"""Money as it is committed to: whole billionths of the currency."""

from __future__ import annotations

from decimal import Decimal

from lemd.records.codec import TEXT, converted, hexadecimal

MONEY_UNITS = 10**9  # in one unit of the currency
MONEY_BITS = 80


def money_text(units: int) -> str:
    return f"{Decimal(units).scaleb(-9):.9f}"


def money_units(text: str) -> int:
    """The inverse of `money_text`; anything else is a ValueError."""
    units = int(text.replace(".", ""))
    if money_text(units) != text or abs(units) >= 2**MONEY_BITS:
        raise ValueError(text)
    return units


MONEY = converted(TEXT, money_text, money_units)
BLINDING = converted(hexadecimal(32), "{:064x}".format, lambda text: int(text, 16))
