"""Work that an exception cuts short. The exception carries the finished part to whoever can use it."""

from typing import Any

_NAME = "_jaxgde_finished"


class TimeIsUp(Exception):
    """The time limit has passed within a step."""


def attach(error: BaseException, finished: object) -> None:
    """Let an exception carry what was finished before it."""
    vars(error)[_NAME] = finished


def detach(error: BaseException) -> Any:
    """Take that from an exception; None if it carries nothing."""
    return vars(error).pop(_NAME, None)
