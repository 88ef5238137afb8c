"""What the title of a column says: the quantity, its unit, and which response it belongs to.

Every word of a title must be understood, as one that was passed over might be a scale or a sign.
"""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from pyhifoo.basics.errors import InputError, brief
from pyhifoo.files.text import MINUS_SIGNS


class Unit(NamedTuple):
    """A unit, and how many radians, or radians per `time_unit`, it is."""

    name: str
    factor: float = 1.0
    time_unit: str | None = None


ADVICE = (
    'Put units in the header, as in "Frequency (Hz), Gain (dB), Phase (deg)", or give '
    'FrequencyData columns=["Hz", "dB", "deg"]'
)
DECIBELS, RATIO = Unit("dB"), Unit("a linear ratio")
# What "magnitude" is in, unless the file speaks of decibels elsewhere.
IMPLIED_RATIO = Unit("a plain ratio")
_OMEGA = Unit("radians per unit of time")
_RAD_PER = r"rad(?:ians?)? ?(?:(?:/|per) ?(?:{0})|[·.]? ?(?:{0})(?:\^?-1|⁻¹)?)"
_SECOND, _LOG = "s|sec|seconds?", r"20 ?[*·x×]? ?(?:log|lg)(?: ?10)?"
# The units of each kind of column, by their spellings in `words_of`.
_UNITS = {
    "frequency": {
        "[uµμ]hz": Unit("µHz", 2e-6 * math.pi, "seconds"),
        "millihertz": Unit("mHz", 2e-3 * math.pi, "seconds"),
        "hz|hertz": Unit("Hz", 2 * math.pi, "seconds"),
        "khz|kilohertz": Unit("kHz", 2e3 * math.pi, "seconds"),
        "megahertz": Unit("MHz", 2e6 * math.pi, "seconds"),
        "ghz": Unit("GHz", 2e9 * math.pi, "seconds"),
        "rpm": Unit("rpm", math.pi / 30, "seconds"),
        _RAD_PER.format(_SECOND): Unit("rad/s", 1.0, "seconds"),
        "k" + _RAD_PER.format(_SECOND): Unit("krad/s", 1e3, "seconds"),
        _RAD_PER.format("min|minute"): Unit("rad/min", 1.0, "minutes"),
        _RAD_PER.format("h|hr|hour"): Unit("rad/h", 1.0, "hours"),
    },
    "magnitude": {
        rf"db(?: ?20)?|de[cz]ibels?|(?:20 ?\*? ?)?logmag|{_LOG}": DECIBELS,
        r"lin|linear|unitless|dimensionless|[pa]\.?u|[(\[][-1x][)\]]|(?<= )-$": RATIO,
    },
    "phase": {
        r"degs?|degr[eé]es?|°": Unit("degrees", math.pi / 180),
        r"rads?|radians?": Unit("radians"),
    },
}
_CHOICES = {
    "frequency": "hertz or radians per second",
    "magnitude": "decibels or a plain ratio",
    "phase": "degrees or radians",
}
FREQUENCY = "|".join([r"freq\w*|omega|ω|mhz", *_UNITS["frequency"]])
# What heads each kind of column. The first that matches counts.
KINDS = {
    "skipped": r"coh\w*|notes?|comments?|remarks?|status"
    r"|^(?:index|idx|no|nr|n|#|points?|sweep|run|trial|unnamed.*|)$",
    "real": r"re|real",
    "imaginary": r"im|imag\w*",
    "phase": r"phase|phs|angle|ang|arg|deg\w*|°|φ|phi",
    "magnitude": rf"mag\w*|gain|amp\w*|abs\w*|modulus|db\w?|de[cz]ibels?|logmag|{_LOG}",
    "frequency": FREQUENCY + r"|^[fw]$",
    "angle": r"rad|radians?",
}
SWEEP = r"(?:run|sweep|trace|trial|test|meas\w*|#) ?\d+"
_A_RATIO = r"magn?|magnitudes?|abs|absolute|modulus|ratio"
# The other words that leave the numbers their meaning: in one kind of column, and in any.
_SYMBOL = r"(?:[cghlpstyz]|gain)(?: ?\(j? ?[fswω]\))?"
_NAMES = {
    "frequency": r"freq(?:s|uency|uencies|uen[zt]\w*|uence)?|omega|angular|circular|[fwωx]",
    "magnitude": rf"{_A_RATIO}|amp|ampl|amplitudes?|amplification|{_SYMBOL}",
    "phase": rf"phase|phs|angle|ang|arg|φ|phi|theta|θ|shift|lead|(?:un)?wrapped|±180|{_SYMBOL}",
    "real": rf"re|real|lin|linear|{_SYMBOL}",
    "imaginary": rf"im|imag|imaginary|lin|linear|{_SYMBOL}",
}
_PLAIN = (
    rf"{SWEEP}|channel ?\d+|[a-z]{{1,3}}\d{{1,2}}|(?<![\d.])[1-9]{{1,2}}(?![\d.])"
    r"|part|of|in|the|values?|data|float|double|measured|estimated|raw|mean|average|avg"
    r"|frequency|freq|response|resp|frf|tf|transfer|function|bode|open|closed|loop|ol|cl"
    r"|plant|process|system|sys|model|dut|motor|valve|pump|actuator|sensor|filter|axis"
    r"|input|output|out|stimulus|excitation|drive|test|sweep|channel|ch|trace|tr"
    r"|voltage|current|impedance|admittance|position|displacement|speed|velocity|acceleration"
    r"|force|torque|compliance|mobility|pressure|flow|temperature"
)
# Signals, as in y1/u2 and u2 -> y1; or their units, as in mm/N, in which the plant then is.
_SIGNAL = (
    rf"(?!(?:{_A_RATIO}|gain|amplitude|phase|re|real|im|imag|loss|attenuation|lag)\b)"
    r"(?:[^\W\d²]|%)[^\W²]*(?:(?<=s)(?:\^2|²))?(?:[*·.][a-z]+)*"
)
_PATH = rf"(?:from )?{_SIGNAL} ?(?:->|→| to ) ?{_SIGNAL}"
_QUOTIENT = rf"(?:{_SIGNAL}|1(?=/s\b))(?:\)? ?/ ?\(?{_SIGNAL})+|/? ?[mk]?(?:ohms?|ω)"
# The columns of a pair may share any name, but none of these.
QUALIFIER = (
    r"loss|attenuation|lag|power|squared?|sq|inv|inverse|reciprocal|neg|negative|minus|conj\w*"
    r"|log|ln|lg|np|nepers?|db\w*|percent|pct|ppm|normali[sz]ed"
)
# What would pass for a symbol or a quotient, but is a scale, a square or a spectrum.
_SCALE = (
    r"x ?10+|\d*e[-+]\d+|\d+e\d+|(?:log|lg|ln)\d+|abs2"
    r"|[mk]?w/[mk]?w|\w+ ?/ ?(?:pi|π|(?:sqrt|rt)?hz)"
    r"|(?P<prefix>[nuµμmck]?)(?P<base>[vamng]|pa|rad|ohm) ?/ ?"
    r"(?!(?P=prefix)(?P=base)\b)[nuµμmck]?(?P=base)(?!\d)"
)
# A period, a ratio of powers, or the inverse of a response.
_INVERTED = r"1 ?/ ?[kµμu]?hz|(?P<unit>[va])\^?[2²] ?/ ?(?P=unit)\^?[2²]|in(?:put)? ?/ ?out(?:put)?"
_PUNCTUATION = r"""[()\[\]{}|:;,."']|-(?!\d)|(?<=[\w;])-"""


def words_of(title: str) -> str:
    """Return a title in lower case, with its words apart. What only case tells is spelled out."""
    for pattern, spelling in (
        (f"[{MINUS_SIGNS}]", "-"),
        (r"(?:(?<![A-Za-z])|(?<=[a-z]{2}))M[Hh]z", " megahertz"),
        (r"(?:(?<![A-Za-z])|(?<=[a-z]{2}))mHz", " millihertz"),
        (r"(?<=[a-z]{2})(?=kHz)|(?=dB)(?<=[A-Za-z])", " "),
        (r"(?i)log[ -]?mag(?:nitude)?", "logmag"),
        (r"(?<=[a-z]{2})(?=[A-Z])|(?<=\d)(?=[A-Za-z]{2})|(?<=dB)(?=[A-Z][a-z])", " "),
        (r"(?i)(freq|frequency|mag|magnitude|gain|phase)(?=db|deg|rad|k?hz)", r"\1 "),
        (r"(?i)(db|lin)(?=mag)", r"\1 "),
        (r"(?i)\b(mag|phase|re|im|real|imag)(?=\d)", r"\1 "),
        (r"[\s_]+", " "),
    ):
        title = re.sub(pattern, spelling, title)
    return title.lower().strip()


def _whole(pattern: str) -> str:
    return rf"(?<![a-zµμ])(?:{pattern})(?![a-z])"


def search(pattern: str, words: str) -> re.Match[str] | None:
    """Find a pattern that is no part of a longer word."""
    return re.search(_whole(pattern), words)


def kind_of(title: str) -> str | None:
    """Return which of `KINDS` a title heads, if any."""
    words = words_of(title)
    kind = next((kind for kind, pattern in KINDS.items() if search(pattern, words)), None)
    return "phase" if kind == "angle" else kind


def label_of(title: str) -> str:
    """Return what tells a column's response from the others."""
    known = "|".join(list(KINDS.values())[1:]) + r"|part|of|in|lin\w*|ratio|(?:un)?wrapped"
    label = re.sub(rf"^-|{_whole(known)}|\[[^\]\d]*\]|\([^)\d]*\)", " ", words_of(title))
    return " ".join(re.sub(r"[()\[\]|:]", " ", label).split())


class ColumnMeaning(NamedTuple):
    """A column's unit, its sign, and the signals' own units, such as mm/N."""

    unit: Unit
    sign: int
    own_units: list[str]


def read_title(title: str, kind: str, partner: str = "") -> ColumnMeaning:
    """Account for each word of a title. A word that the `partner` has too names their response."""
    words, others = words_of(title), words_of(partner)
    negated = words.startswith("-") and kind != "frequency"
    rest, units = words[negated:], set()
    if re.search(r"(?<![\w)\]^])-[^\s)\]>]", rest):  # a minus sign, not a hyphen
        raise _not_understood(title, "-")
    rest = re.sub(r"log(?= mag.* \(?db)", " ", rest)
    if inverted := search(_INVERTED, rest):
        raise _not_understood(title, inverted[0])
    for spelling, unit in _UNITS.get(kind, {}).items():
        rest, count = re.subn(rf"(?:/ ?)?{_whole(spelling)}", ";", rest)
        units |= {unit} if count else set()
    if scale := search(_SCALE, rest):
        raise _not_understood(title, scale[0])
    rest = re.sub(_whole(_PATH), ";", rest)
    own = [found.strip(" /") for found in re.findall(_whole(_QUOTIENT), rest)]
    if kind != "frequency" or all(found in others for found in own if found != "ω"):
        rest = re.sub(_whole(_QUOTIENT), ";", rest)
    rest = re.sub(_PUNCTUATION, " ", re.sub(_whole(f"{_PLAIN}|{_NAMES[kind]}"), ";", rest))
    for word in re.findall(r"[^\W²]+|\S+", rest):
        if word not in re.findall(r"[^\W²]+", others) or re.fullmatch(QUALIFIER, word):
            raise _not_understood(title, word)
    own = [found for found in own if not re.fullmatch(r"[a-z]+\d/[a-z]+\d", found)]
    if not units and kind == "frequency" and re.fullmatch("omega|ω|w", words):
        units = {_OMEGA}
    if not units and kind == "magnitude" and (search(_A_RATIO, words) or _apart(own, others)):
        units = {IMPLIED_RATIO}
    if kind in _UNITS and (len(units) != 1 or (negated and units <= {RATIO, IMPLIED_RATIO})):
        raise ambiguous(title, kind)
    return ColumnMeaning(units.pop() if units else RATIO, -1 if negated else 1, own)


def _apart(quotients: list[str], others: str) -> bool:
    """Tell whether any is a unit. One that the phase has too is the name of a response."""
    return any(quotient not in others for quotient in quotients)


def ambiguous(title: str, kind: str) -> InputError:
    """Return the error for a column whose unit is left open."""
    return InputError(f"the column {brief(title)} may be in {_CHOICES[kind]}. {ADVICE}")


def _not_understood(title: str, word: str) -> InputError:
    if word == "mhz":
        return InputError(f"the column {brief(title)} may be in mHz or MHz. {ADVICE}")
    return InputError(
        f"the column {brief(title)} has {brief(word)}, which is not understood. If that is a "
        'scale, convert the numbers; if it reverses their sign, put "-" before the title in its '
        f"place. {ADVICE}"
    )
