"""Which legacy code page a text is in, where it is no Unicode."""

from __future__ import annotations

import re

_GUESSED = ["cp1252", "cp1250", "cp1251", "cp1253", "gb18030", "cp932", "cp949", "big5"]
# A header is too short for statistics, but is all but sure to hold one of these words.
_FIELD_WORDS = {
    "gb18030": "时间|日期|时刻|电量|电能|用电|发电|功率|电价|价格|有功|负荷|电表|电池",
    "cp932": "時間|日付|日時|時刻|年月日|電力|使用量|発電|売電|買電|価格",
    "big5": "時間|日期|電量|用電|發電|功率|電價|度數",
    "cp949": "시간|일자|날짜|일시|전력|사용량|발전|가격",
    "cp1251": "дата|время|час|энерги|енерг|мощност|цена|квт",
    "cp1253": "ημερομην|ώρα|ενέργει|κατανάλωσ|τιμή",
    "cp850": "zähl|überschuss|rück(lief|speis)|énergie|période|énergétique|excédent",
}
_SIGNS = "\xa0€£¢°²³µ§©®–—‘’“”„«»·×±"
_RARE_LETTERS = "šžœŠŽŸŒÿþýðÞÝÐ"


def by_words(data: bytes) -> str | None:
    """The code page in which the text is sound and holds a word such as `time` or `energy`."""
    sample = b"\n".join(_foreign_lines(data))
    for page, pattern in _FIELD_WORDS.items():
        try:
            if re.search(pattern, sample.decode(page), re.I):
                return page
        except UnicodeDecodeError:
            continue
    return None


def likeliest(data: bytes) -> str:
    sample = b"\n".join(_foreign_lines(data))
    windows, mac = (_oddities(sample.decode(page, "replace")) for page in ("cp1252", "mac_roman"))
    # A carriage return alone ends the lines of old Mac programs.
    on_a_mac = b"\r" in data and b"\n" not in data
    western = "mac_roman" if mac < windows or (on_a_mac and mac == windows) else "cp1252"
    # Western text has its accents one or two at a time, too few for statistics to judge.
    if not re.search(rb"[\x80-\xff]{3}", sample):
        return western
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_GUESSED).best()
    return best.encoding if best and best.encoding != "cp1252" else western


def _foreign_lines(data: bytes) -> list[bytes]:
    lines = data[: 2**20].splitlines()
    # The last line may end within a letter.
    whole = lines[:-1] if len(data) > 2**20 else lines
    return list(dict.fromkeys(line for line in whole if not line.isascii()))[:200]


def _oddities(text: str) -> float:
    """How many characters stand where no Western language would put them."""
    count = 0.0
    for match in re.finditer(r"[^\0-\x7f]", text[:50_000]):
        char, at = match[0], match.start()
        before, after = text[max(at - 1, 0) : at], text[at + 1 : at + 2]
        if char in _SIGNS:
            count += before.isalpha() and after.isalpha() and char not in "\xa0’"
        elif (
            not char.isalpha()
            or not (before.isalpha() or after.isalpha() or char in "àØ")
            or (char.isupper() and before.islower())
        ):
            count += 1
        else:
            count += 0.5 * (char in _RARE_LETTERS)
    return count
