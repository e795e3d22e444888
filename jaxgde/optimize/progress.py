"""One progress bar for all runs."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: float, label: str = ""
) -> Iterator[Callable[[float], Any] | None]:
    """Yield a function that advances a bar, or None. By default a terminal or notebook gets one."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (interactive if wanted is None else wanted):
        yield None
        return
    from tqdm import tqdm

    shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(
        total=total, desc=label, bar_format=shape, delay=0 if wanted else 3, leave=False
    ) as bar:
        yield lambda share: bar.update(min(share, total - bar.n))
