"""One line style for each algorithm, used in every plot. Colour-blind readers can tell the colours apart."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

BLUE = "#0072B2"
GREY = "0.55"
COLOURS = ("#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933", "#332288")
"""The line colours: five from Okabe and Ito's palette, and three from Paul Tol's."""

_DASHES = ("--", "-.", (0, (1, 1)), (0, (5, 1)))
_MARKERS = "sD^v<>PX"


class _Look(NamedTuple):
    color: str
    linestyle: Any
    marker: str


_OWN_LOOKS = {
    "bob": _Look(BLUE, "-", "o"),
    "baseline": _Look(GREY, "-", "d"),
    "optimum": _Look("black", ":", "*"),
}

_SHARING_A_COLOUR = (
    ("paper", "mlpol", "guard"),
    ("fixedshare", "arc", "boa", "marking", "harmonic"),
    ("bobstrict", "cbce"),
    ("paperadaptive", "s3fifo", "mean"),
    ("followtheleader", "lirs", "median", "tree", "bobtight"),
    ("hedge", "smoothedogd", "sieve", "workfunction"),
    ("shrinkingdartboard", "wtinylfu", "greedy", "abprod"),
    ("lru", "papertuned"),
)
"""The library's own algorithms, with a row for each of the `COLOURS`. Those in one row seldom meet in a plot."""

_numbers = {name: number for number, names in enumerate(_SHARING_A_COLOUR) for name in names}
"""The style number of each name. Any other name is added when it is first drawn, and then keeps its style."""


def _plain_name(name: Any) -> str:
    """Normalise a name, so that "Fixed Share" and "fixed-share" count as one algorithm."""
    return re.sub(r"[\s_\-(),]", "", str(name).lower())


def _look(number: int) -> _Look:
    """The style with this number. Styles after the first eight reuse the colours, with other dashes and markers."""
    turn, colour = divmod(number, len(COLOURS))
    return _Look(COLOURS[colour], _DASHES[(colour + turn) % len(_DASHES)], _MARKERS[(colour + turn) % len(_MARKERS)])


def styles(names: Iterable[Any]) -> dict[Any, dict[str, Any]]:
    """Matplotlib's style keywords for each name. If possible, a new name gets a colour that no other in `names` has."""
    plain_names = {name: _plain_name(name) for name in names}
    for name in plain_names.values():
        if name not in _OWN_LOOKS and name not in _numbers:
            here = Counter(_numbers[each] % len(COLOURS) for each in plain_names.values() if each in _numbers)
            ever = Counter(number % len(COLOURS) for number in _numbers.values() if number >= len(COLOURS))
            colour = min(range(len(COLOURS)), key=lambda colour: (here[colour], ever[colour]))
            _numbers[name] = colour + len(COLOURS) * (1 + ever[colour])
    return {name: (_OWN_LOOKS.get(plain) or _look(_numbers[plain]))._asdict() for name, plain in plain_names.items()}
