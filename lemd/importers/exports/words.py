"""What the words in a column's name mean, in the languages that exports come in."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import Literal

Direction = Literal["drawn", "fed in", "produced"]

# These are words wherever they stand, however the name's letters are cased or parted.
_OWN_WORDS = re.compile(
    r"[km]wh|kvar(?!t(?!ot))h?|kva(?!r|lit|nt)h?"  # but not in kvarter, kvalitet or kvantum
    r"|(?<![a-z])[km][ _]?wh?(?![a-z])|utc|gmt|start|price(up|down)?"
    r"|(?:(?<=delivery)|(?<=interval)|(?<=period)|(?<=time))end",
    re.I,
)


def fold(text: str) -> str:
    """Lower case with no accents, for comparing names."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).split())


@lru_cache(maxsize=4096)
def spaced(text: str) -> str:
    """`SpotPriceEUR` and `spot_price_eur` as `spot price eur`."""
    text = _OWN_WORDS.sub(_alone, text[:400])
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{3})(?=[A-Z][a-z]{2})|_", " ", text))


def squashed(text: str) -> str:
    """Only the letters and digits."""
    return re.sub(r"[\W_]", "", fold(text))


def _alone(match: re.Match[str]) -> str:
    word = re.sub("[ _]", "", match[0].lower())
    return f" {word.replace('price', 'price ')} "


def says(pattern: str, text: str) -> bool:
    return re.search(pattern, spaced(text)) is not None


START = r"\b(start|from\b|begin|von\b|ab\b|van\b|fra\b|fran\b|debut|desde|inizio|dal\b)|beginn"
END = r"\b(end|until|to\b|till?\b|bis\b|tot\b|eind|fine?\b|hasta|slut|stop)|ende\b"
TIME = r"时间|日期|time|zeit|date|datum|stamp|epoch|unix|second|tijd|^(ts?|x|column 1)$"
ZONE = r"offset|zone|^tz$"
BOOKKEEPING = r"creat|updat|modif|publi|erstellt|insert|receiv|export"
HOUR = r"\b(hour|hr|he|stunde|uur|heure|hora|ora|time|timme|godzina)\b"
PERIOD = r"\b(period[eo]?|interval|slot|quarter|viertelstunde|position|sp|hh)\b"
IDENTITY = (
    r"\b(entity|sensor|register|area|zone|region|country|gebiet|channel|kanal|obis|direction|"
    r"richtung|series|malepunkt|messpunkt|ean|mpan|mprn|nmi|"
    r"cups|zahlpunkt|zahlernummer|customer|meter(ing point)?"
    r"( (id|no|number|serial))?$|serial|sequence)\b"
)
UNIT = r"\b(units?|einheit|eenheid|unite|unidad|enhed|enhet|uom|currency|wahrung|valuta)\b"
COUNTER = r"counter|cumul|kumul|stand\b|\bindex\b|register|meter reading|lifetime|\b[12]\.8\.\d"
PER_STEP = r"verbrauch|consum|consomm|usage|verbruik|volume|interval|messwert|\b[12]\.2?9\.\d"
EACH_STEP = r"\b(per|pro|par|je) (half|quarter|hour|interval|step|\d+ ?min|viertel|stund)|/hh\b"
PHASE = r"\b(l ?[123]|(phase|fase) ?[abc123rst])\b|[\[(][abc][\])]|^[abc](?= (total )?act )"
TARIFF = (
    r"\b(day|night|dag|nacht|tag|jour|nuit|ht|nt|hp|hc|(off.?|on.?)?peak|shoulder|high|low|"
    r"normaa?l|dal|piek|(hoch|nieder|tag|nacht)tarif|heures (pleines|creuses)|punta|llano|valle|"
    r"(t|tariff?|tarief|rate) ?\d)\b|(?:(?<=\b[12]\.[89])|(?<=\b[12]\.29))\.[1-9]"
)
SUMMARY = r"^(grand |sub|spalten|tages|monats|zwischen)?(tota+l|sum|gesamt(\b|sum)|i alt\b|合计)"
STATISTIC = rf"{SUMMARY}|^(min|max|mean|average|mittel|durchschnitt|count|anzahl|number of)"
NOT_SPOT = r"balanc|regulat|regel|intrad[ai]\w*|ausgleich|\b(ida ?[123]|exaa|igcc|[am]? ?frr)\b"
UP = r"\b(up|upward|opregul\w*)\b"
DOWN = r"\b(down|downward|nedregul\w*)\b"

_CODED: dict[Direction, str] = {
    "fed in": r"\b2\.(8|2?9|[57])\.\d|(^|[ (\[])(a-|-a)([ )\]]|$)|\b(to (the )?grid|ins netz)|"
    r"\b(till? n[aeæ]tt?(et)?|do si(te|eci)|naar (het )?net|a la red|in rete)\b",
    "drawn": r"\b1\.(8|2?9|[57])\.\d|(^|[ (\[])(a\+|\+a)([ )\]]|$)|\bfrom (the )?grid|"
    r"\b(aus dem|vom) netz",
}
_DIRECTIONS: dict[Direction, str] = {
    "fed in": r"inje[ck]t|einspeis|eingespeist|ruck(lief|speis)|feed.?in|fed in|"
    r"(?<!data )(?<!daten)(?<!portal )(?<!csv.)(?<!excel.)export(?!eur)|terug(ge)?lever|"
    r"returned|\bact ret\b|received|reverse|uberschuss|surplus|vertid|immess|wh out|反向|上网|"
    r"e(x|cc)edent|excedente|oddan|\binn?mat(n?ing|ad)|\b(sold|sald|solgt|verkauft|myynti)\b|"
    r"overs[ck]h?(ot|ud)|pretok",
    "produced": r"generat|produ(c(ed|er|tion|tie|cion)|ktion|ksjon|z)|erzeug|yield|(?<![vb])ertrag|"
    r"\bsolar(\b|strom|leistung|energ|anlage|panel|power)|\bpv\b|op(ge)?wek|tuotan|发电",
    "drawn": r"offtake|afname|verbrauch|bezug|consum|consomm|import(?!ant|e\b)|usage|verbruik|"
    r"(?<!terug)levering|forbru[gk]|soutir|prelev|preliev|\bload\b(?! (profile|curve))|forward|"
    r"delivered|正向|用电|pobran|\b(bought|kopt|uttag|kulutus|odber)\b",
}


def coded_directions(text: str) -> set[Direction]:
    """The directions that the text gives beyond doubt, as by an OBIS code or `to grid`."""
    return {way for way, pattern in _CODED.items() if says(pattern, text)}


def directions(text: str) -> set[Direction]:
    """The directions of all the text's words."""
    ways = coded_directions(text) or {w for w, words in _DIRECTIONS.items() if says(words, text)}
    # Demand is also the trade's word for power in either direction.
    return ways or ({"drawn"} if says("demand", text) else set())
