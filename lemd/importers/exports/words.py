"""What the words in a column's name mean, in the languages that exports come in."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import Literal

Direction = Literal["drawn", "fed in", "produced"]

# These are words wherever they stand, however the name's letters are cased or parted.
_OWN_WORDS = re.compile(
    r"[km]wh|kvarh?|kvah?|(?<![a-z])[km][ _]?wh?(?![a-z])|utc|gmt|start|price(up|down)?"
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
TIME = r"time|zeit|date|datum|stamp|epoch|unix|second|tijd|^(ts?|x|column 1)$"
ZONE = r"offset|zone|^tz$"
BOOKKEEPING = r"creat|updat|modif|publi|erstellt|insert|receiv|export"
HOUR = r"\b(hour|hr|he|stunde|uur|heure|hora|ora|time|timme|godzina)\b"
PERIOD = r"\b(period[eo]?|interval|slot|quarter|viertelstunde|position|sp|hh)\b"
IDENTITY = (
    r"\b(entity|sensor|register|area|zone|region|country|gebiet|channel|kanal|obis|direction|"
    r"richtung|series|ean|mpan|mprn|nmi|cups|zahlpunkt|zahlernummer|customer|meter(ing point)?"
    r"( (id|no|number|serial))?$|serial|sequence)\b"
)
UNIT = r"\b(units?|einheit|eenheid|unite|unidad|enhed|enhet|uom|currency|wahrung|valuta)\b"
COUNTER = r"counter|cumul|kumul|stand\b|\bindex\b|register|meter reading|lifetime|\b[12]\.8\.\d"
PER_STEP = r"verbrauch|consum|consomm|usage|verbruik|volume|interval|messwert|\b[12]\.2?9\.\d"
TARIFF = (
    r"\b(day|night|dag|nacht|tag|jour|nuit|ht|nt|hp|hc|(off.?|on.?)?peak|high|low|normaa?l|dal|"
    r"piek|(t|l|tariff?|tarief|rate|phase) ?\d)\b|(?<=\b[12]\.8)\.[1-9]"
)
NOT_SPOT = r"balanc|regulat|regel|intraday|ausgleich|\bigcc\b|\b[am]? ?frr\b"
UP = r"\b(up|upward|opregul\w*)\b"
DOWN = r"\b(down|downward|nedregul\w*)\b"

_DIRECTIONS: dict[Direction, str] = {
    "fed in": r"inject|einspeis|eingespeist|feed.?in|fed in|export|teruglever|returned|received|"
    r"reverse|uberschuss|surplus|vertid|immess|to grid|wh out|\b2\.(8|2?9|7)\.\d|(^| )(a-|-a)( |$)",
    "produced": r"generat|produ[ckz]|erzeug|yield|ertrag|solar|\bpv\b|opwek",
    "drawn": r"offtake|afname|verbrauch|bezug|consum|consomm|import|usage|verbruik|levering|"
    r"forbru[gk]|soutir|prelev|preliev|demand|\bload\b|forward|delivered|from grid|"
    r"\b1\.(8|2?9|7)\.\d|(^| )(a\+|\+a)( |$)",
}


def direction(*texts: str) -> Direction | None:
    """Which way the energy flows, by the first of the texts that tells."""
    found = (way for text in texts for way, words in _DIRECTIONS.items() if says(words, text))
    return next(found, None)
