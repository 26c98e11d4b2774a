"""Numbers as people write them: 1,234.5 or 1.234,5 or 1 234,5, with a currency or percent sign."""

import re
import unicodedata
from typing import NamedTuple

_UNIT = (
    r"[A-Z]{0,3}[$£¥€¢₠-₿฿]|(?i:usd|euros?|eur|gbp|chf|jpy|cny|rmb|inr|cad|aud|nzd|sek|nok|dkk|pln"
    r"|czk|huf|brl|mxn|zar|ils|nis|krw|rub|try|sgd|hkd|kr\.?|fr\.?|zł|kč)|円|元"
)
_NUMERAL = re.compile(
    rf"([-+]?) ?({_UNIT})? ?([-+]?)([\d.,][\d.,' ]*?)([eE][-+]?\d+)?(?:[.,]-)? ?({_UNIT}|%)?",
    re.ASCII,
)
_DIGITS = {  # by decimal mark: plain digits, groups of three, or the Indian groups of two
    mark: re.compile(
        rf"(?=.*\d)(\d*|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+"
        rf"|[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}})([{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = {
    ".": str.maketrans("", "", ",' "),
    ",": str.maketrans(",", ".", ".' "),
}


class Numeral(NamedTuple):
    """A number in a cell."""

    values: dict[str, float]
    """What it is under each decimal mark that can read it. Empty if it is not a number."""
    unit: str = ""

    @property
    def mark(self) -> str | None:
        """The decimal mark that it proves, if any: 12,5 does, while 12 and 1,250 do not."""
        return next(iter(self.values)) if len(self.values) == 1 else None


def read_numeral(text: str) -> Numeral:
    """Every way to read `text` as a number.

    >>> read_numeral("€ 1.250")
    Numeral(values={'.': 1.25, ',': 1250.0}, unit='€')
    """
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")
    if (text := text.strip()).endswith(")"):  # accountants write a negative amount in brackets
        text = re.sub(r"^([^\d(]*)\((.*)\)$", r"-\1\2", text)
    match = _NUMERAL.fullmatch(text)
    if not match or (match[1] and match[3]):
        return Numeral({})
    sign, digits, exponent = match[1] or match[3], match[4], match[5] or ""
    values = {
        mark: float(sign + digits.translate(_PLAIN[mark]) + exponent)
        for mark, pattern in _DIGITS.items()
        if pattern.fullmatch(digits)
    }
    return Numeral(values, (match[2] or match[6] or "").upper())
