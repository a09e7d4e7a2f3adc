"""Read numbers written with a decimal point or comma, and with or without groups of thousands.

Accounts write a negative number in brackets, and SAP writes its sign last.
"""

import math
import re
from collections.abc import Iterable

_LOOK_ALIKES = str.maketrans("−－．，\u00a0\u202f\u2009", "--.,   ")
# The last four are £ and ¥ as cp1250 and cp1251 read them, since a table of prices has no words by
# which to tell its code page.
CURRENCY_SIGN = "[$€£¥ŁĄЈҐ]"
_CURRENCY = re.compile(rf"^([-+]?){CURRENCY_SIGN} ?| ?{CURRENCY_SIGN}$")
# A digit must precede a last dash, since 5.- and 5,- are five whole francs or euros.
_NEGATIVE = re.compile(r"\( ?([^-+()][^()]*?) ?\)|([^-+()][^()]*?(?<![.,]))(?<! ) ?-")
# One mark before exactly three digits may be a decimal mark, or may set off thousands.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# For each decimal mark, the numbers that are written with it. The other mark may group thousands.
_FORMS = {
    mark: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+|(?=[{mark}]\d))([{mark}]\d*)?"
        r"([eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def bare(text: str) -> str:
    """The text with no currency sign, and with any other sign plain and in front."""
    text = _CURRENCY.sub(r"\1", text.translate(_LOOK_ALIKES))
    if negative := text.endswith((")", "-")) and _NEGATIVE.fullmatch(text):
        return "-" + _CURRENCY.sub(r"\1", negative[1] or negative[2])
    return text


def reads_both_ways(text: str) -> bool:
    """Whether the text is one number with a decimal point, and another with a comma, as 1,234."""
    return bool(_EITHER.fullmatch(bare(text)))


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    for text in texts:
        if "." in text or "," in text:
            fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(bare(text))]
            if len(fitting) == 1:
                return fitting[0]
    return None


def is_number(text: str) -> bool:
    return any(not math.isnan(parse(text, mark)) for mark in ".,")


def parse(text: str, mark: str) -> float:
    """The number, or NaN if the text is no finite number with this decimal mark."""
    if not text.replace(mark, "", 1).isdecimal():
        text = bare(text)
        if not _FORMS[mark].fullmatch(text):
            return math.nan
        text = re.sub(rf"[^-+\deE{mark}]", "", text)
    value = float(text.replace(mark, "."))
    return value if math.isfinite(value) else math.nan
