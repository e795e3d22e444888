"""Messages name Python's arguments. On the command line, they are to name its flags."""

import ast
import contextlib
import re
import shlex
from collections.abc import Iterator

# Those of `read_table` and `Wanted`, which are not imported, so that --help need not load pandas.
_NAMES = (
    "sep|decimal|encoding|header|sheet|missing"
    "|column|flatten|date|by|newest_first|date_format|freq|skip_undated"
)
_TEXT = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_ARGUMENT = re.compile(
    rf"(?<![\w'\"-])({_NAMES})=({_TEXT}|\[{_TEXT}(?:, {_TEXT})*\]|True|\d+|(?=[ .,]))(,(?= (?:{_NAMES})=))?"
)


def with_flags(message: str) -> str:
    """Write `by=['store'], freq='D'` as `--by store --freq D`."""

    def written(found: re.Match[str]) -> str:
        flag, value = "--" + found[1].replace("_", "-"), ast.literal_eval(found[2] or "True")
        values = value if isinstance(value, list) else [value]
        return " ".join(
            flag if each is True else f"{flag} {shlex.quote(str(each))}" for each in values
        )

    return _ARGUMENT.sub(written, message)


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Rewrite the message of any mistake in this block."""
    try:
        yield
    except ValueError as error:
        error.args = (with_flags(str(error)),)
        raise
