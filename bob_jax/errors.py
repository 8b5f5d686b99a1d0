"""The one exception that bad input raises, and how a message names a setting.

Messages and notes are written with the flags of the command line. In Python, `worded` turns those into keywords.
"""

import contextlib
import re
from collections.abc import Iterator

_SWITCHES = ("append", "clip", "maximize", "repair")
_OTHER_NAMES = {"output": "to_frame()", "absent": "expect()", "state": "a saved state"}
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?![\w%])"
_WORD = r"none|absent|previous|dmy|mdy|csv|lis|lines|l2|great-circle|pinball|squared|latin-1|utf-16-le|method=GET"
_MARK = r"(?<=decimal )[.,]"
_TEXT = r"'[^']*'|\"[^\"]*\""
_FLAG = re.compile(
    rf"(?<!\w)(?:{_TEXT})|(?<![^\s(`])--(?P<name>[a-z][a-z-]*+)(?!\.?\w)"
    rf"(?: (?P<range>{_NUMBER} {_NUMBER})| (?P<value>{_NUMBER}|{_TEXT}|[A-Z]{{3,}})| (?P<word>(?:{_WORD})\b|{_MARK}))?"
)
"""A flag, with its value if one follows. Text in quotes is the user's own, and matches with no name."""

_on_the_command_line = False


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Inside this block, messages keep their flags. It holds for all threads."""
    global _on_the_command_line
    before = _on_the_command_line
    _on_the_command_line = True
    try:
        yield
    finally:
        _on_the_command_line = before


def _as_keyword(flag: re.Match[str]) -> str:
    name = flag["name"]
    if name is None:
        return flag[0]
    if name in _OTHER_NAMES:
        return _OTHER_NAMES[name]
    value = "True" if name in _SWITCHES else flag["value"] or ""
    if flag["range"]:
        value = f"({flag['range'].replace(' ', ', ')})"
    if flag["word"]:
        value = repr(flag["word"])
    return f"{name.replace('-', '_')}={value}"


def worded(message: str) -> str:
    """`message` as the caller would write its settings.

    >>> worded("pass --loss-range 0 5 and --clip, or --fill absent; the column '--odd' needs --time-column")
    "pass loss_range=(0, 5) and clip=True, or fill='absent'; the column '--odd' needs time_column="
    """
    return message if _on_the_command_line or "--" not in message else _FLAG.sub(_as_keyword, message)


class InputError(ValueError):
    """Input that cannot be used. The message is one line that names the cause and the place.

    It is a `ValueError`.

    Example:
        >>> from bob_jax import Constant, run
        >>> try:
        ...     run(Constant(5), [[0.0, 1.0]], 1.0)
        ... except InputError as error:
        ...     print(error)
        there is no option 5: they are numbered 0 to 1
    """

    def __init__(self, *message: object) -> None:
        super().__init__(*(worded(each) if isinstance(each, str) else each for each in message))


class NoRows(InputError):
    """A table has no rows, which for a live run only means that nothing is new."""


class NoNumber(InputError):
    """A cell holds text where a number was expected, perhaps because its column has another role."""


class EmptyCell(InputError):
    """A table lacks a value. The message is the `cause`, and then advice on the flags that would fill the gap."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(cause + advice)
        self.cause = cause
