"""What the words of a level say: that it is no answer, a yes or a no, or another level misspelt."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from tensorglm.errors import DataWarning, _warn

_NO_ANSWER = re.compile(
    r"(i |patient |participant |respondent |subject )?("
    r"((do|does|did|would|could|can) ?(no|n)?t|unable to|refused? to|declined? to|prefer(red|s)? "
    r"not to|rather not) (know|say|answer|respond|remember|recall|apply|assess|test)|"
    r"not (applicable|available|assess(ed|able)|done|asked|answered|recorded|reported|stated|known|"
    r"test(ed|able)|measured|collected|ascertained|specified|sure|evalua(ted|ble)|in universe)|"
    r"no (answer|response|reply|data|information)|refus(ed|al)|declined|missing( data| value)?|"
    r"unknown|unsure|untestable|unavailable|inapplicable|skipped|dk|n/?a)"
)
YES = re.compile(r"(?i)\W*(\d\W+)?(y|yes|true|ja|oui|s[ií]|sim)\W*")
NO = re.compile(
    r"(?i)\W*(\d\W+)?((n|no|not|non|none|never|without|false|nein|nee|nej|nei|não|absent|negative|"
    r"controls?|healthy|normal|unaffected|alive|survived)\b.*)"
)
# Hyphens between letters, stops and spaces that are not part of a number, and accents.
_INCIDENTAL = re.compile(
    r"(?<=[^\W\d])[-_](?=[^\W\d])|\.(?!\d)|(?<!\d)\s|\s(?!\d)|[\u0300-\u036f\xad\u200b-\u200d\ufeff]"
)


def is_no_answer(level: Any) -> bool:
    """Whether it, or a part of it as in "9. Don't know / refused", says that there is no value."""
    text = re.sub(r"^[-\d.:=)\s]+|['\u2019`\xb4]", "", str(level).lower())
    parts = [text, *re.split(r"[/,;:(]| - | or ", text)]
    return any(_NO_ANSWER.fullmatch(part.strip(" .)")) for part in parts)


def warn_of_spellings(name: str, levels: Iterable[Any]) -> None:
    """Name levels that differ only in case, spaces, hyphens, full stops or accents."""
    first: dict[str, Any] = {}
    pairs = []
    for level in levels:
        text = _INCIDENTAL.sub("", unicodedata.normalize("NFKD", str(level)))
        # Case is what tells the genotypes AA, Aa and aa apart.
        key = text if re.fullmatch(r"(?i)([a-z])/?\1", text) else text.casefold()
        if (other := first.setdefault(key, level)) != level:
            alike = len({unicodedata.normalize("NFC", str(each)) for each in (other, level)}) == 1
            pairs.append(f"{other!a} and {level!a}" if alike else f"{other!r} and {level!r}")
    if pairs:
        more = f", and {len(pairs) - 3:,} more such pairs" * (len(pairs) > 3)
        _warn(
            f"{name!r} has {'; '.join(pairs[:3])}{more}, which count as different levels. If they "
            "are one level, spell them alike.",
            DataWarning,
        )
