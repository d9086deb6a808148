"""Units of energy, power and price, found in column names and options."""

from __future__ import annotations

import re
from dataclasses import dataclass

from lemd.importers.exports.words import spaced

_KILO = {"": 1e-3, "k": 1.0, "m": 1e3}
_CODES = "eur chf gbp usd dkk sek nok pln czk huf ron bgn aud nzd cad jpy isk inr zar brl uah"
_DOLLARS = ("USD", "AUD", "CAD", "NZD")
_CROWNS = ("DKK", "NOK", "SEK", "ISK")
_CURRENCIES: dict[str, tuple[str, ...]] = {
    **{rf"\b{code}\b": (code.upper(),) for code in _CODES.split()},
    r"€|\beuro?(s|c|ct|cents?)?\b": ("EUR",),
    r"£|\bpence\b|\bp ?(/|per\b|kwh)": ("GBP",),
    r"\b(rp|rappen|s?fr\.? ?/)": ("CHF",),
    r"\$": _DOLLARS,
    r"\b(kr|ore|øre)\b": _CROWNS,
    r"¢|\b(cts?|cents?|snt)\b|(?<!ase )\bc ?(/|per\b|kwh)": ("EUR", *_DOLLARS),
}
_HUNDREDTHS = (
    r"¢|\b(cts?|(euro?)?cents?|euro?ct?|snt|pence|rp|rappen|ore|øre)\b"
    r"|\b[cp] ?(€|\$|eur)? ?(/|per\b|kwh)"
)
_OTHER = (
    r"\b(k?varh?|k?vah?|hz|m3|ohm|reactive|blind\w*|voltage|temperature?|cost|kosten|gas|water)\b"
    r"|\b(erd|aard)gas|\bgaz\b|\b(gas|wasser|water|warme)(ver|meng|zahl|meter|bezug)"
    r"|[\[(](v|s|min)[\])]|%|°|co2"
)
_ELECTRIC = r"(?<![a-z])[km]?wh?(?![a-z])|watt|energ|power|leistung|consum|verbrauch"


@dataclass(frozen=True)
class MeterUnit:
    name: str
    factor: float
    """To kWh, or to kW."""
    is_energy: bool


@dataclass(frozen=True)
class PriceUnit:
    currencies: tuple[str, ...]
    """Those that the text may mean; none if it does not say."""
    hundredths: bool
    per: MeterUnit | None

    @property
    def factor(self) -> float:
        """To whole units of the currency per MWh."""
        return (0.01 if self.hundredths else 1) * (1e3 / self.per.factor if self.per else 1)

    @property
    def name(self) -> str:
        money = self.currencies[0] if len(self.currencies) == 1 else ""
        money = f"{money} cents".strip() if self.hundredths else money
        return f"{money} per {self.per.name if self.per else '?'}".strip()


def _energy(text: str) -> MeterUnit | None:
    found = re.findall(r"(?<![a-z])([km]?)(?:wh|w h|(?:ilo)?watt.?hours?)(?![a-z])", text)
    if not found:
        return None
    return MeterUnit(found[-1].replace("m", "M") + "Wh", _KILO[found[-1]], True)


def meter_unit(text: str) -> MeterUnit | None:
    """The unit of energy or power that the text names. One in brackets goes first."""
    if measures_other(text) or price_unit(text).currencies:
        return None
    for part in [*re.findall(r"[\[(]([^\[\]()]*)[\])]", text)[::-1], text]:
        part = spaced(part)
        if re.search(r"(/|per) ?[km]wh", part):
            return None
        if energy := _energy(part):
            return energy
        if found := re.findall(r"(?<![a-z0-9.])([km]?)(?:w|(?:ilo)?watts?)(?![a-z])", part):
            return MeterUnit(found[-1].replace("m", "M") + "W", _KILO[found[-1]], False)
    return None


def measures_other(text: str) -> bool:
    """Whether the text names a quantity such as a voltage or reactive energy."""
    text = spaced(text)
    # (A) and (C) are amperes and degrees, unless they follow an energy or a power, as its phase.
    lettered = re.search(r"[\[(][ac][\])]", text) and not re.search(_ELECTRIC, text)
    return bool(lettered or re.search(_OTHER, text))


def price_unit(text: str) -> PriceUnit:
    """As much of a price's unit as the text names."""
    text = spaced(text)
    named = (codes for sign, codes in _CURRENCIES.items() if re.search(sign, text))
    # In "CT ($/MWh)" the letters name a place.
    whole = re.search(rf"[\[(] ?([€$£]|{_CODES.replace(' ', '|')}) ?/", text)
    hundredths = not whole and re.search(_HUNDREDTHS, text) is not None
    return PriceUnit(next(named, ()), hundredths, _energy(text))


def is_unit(cell: str) -> bool:
    """Whether the cell holds a unit and nothing else."""
    if re.fullmatch(r"[\[(].*[\])]", cell):
        return True
    short = len(cell) <= 12 and len(re.findall(r"[^\W\d_]{4,}", cell)) == 0
    return short and bool(meter_unit(cell) or price_unit(cell).currencies or measures_other(cell))
