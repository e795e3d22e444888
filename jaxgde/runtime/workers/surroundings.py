"""What a function reads besides Python's objects: the directory, the environment and JAX's mode."""

import contextlib
import dataclasses
import enum
import os
import re
import sys
import threading
import types
from collections.abc import Collection, Iterator, Mapping, MutableMapping
from typing import Any

import numpy as np

# These variables describe a worker's own machine and devices, and stay as they are there.
_OF_THE_MACHINE = re.compile(
    r"(CUDA|DASK|HIP|JAX|LD|LSB|OMPI|PBS|PMI|ROCR|SLURM|TPU|XLA)_.*|.*_NUM_THREADS"
    r"|HOME|HOSTNAME|LOGNAME|PATH|PWD|PYTHONPATH|TEMP|TMP|TMPDIR|USER"
)
_OF_THE_DEVICE = ("default_device", "accelerator_path")
_lock, _undo, _visitors = threading.Lock(), contextlib.ExitStack(), [0]


@dataclasses.dataclass(frozen=True)
class Surroundings:
    """The caller's, to be put in place while a worker computes for it.

    Attributes:
        variables: The environment variables that the function names; None for one that is not set.
        settings: JAX's, by name.
        errors: What NumPy does about an overflow and the like.
    """

    directory: str
    variables: dict[str, str | None]
    settings: Mapping[str, object]
    errors: dict[str, Any]

    @classmethod
    def here(cls, words: Collection[str]) -> "Surroundings":
        """Describe this thread's, for a function whose code and data hold these words."""
        from jaxgde.runtime import devices

        named = [w for w in sorted(words) if w in os.environ or re.fullmatch(r"[A-Z][A-Z\d_]+", w)]
        variables = {w: os.environ.get(w) for w in named if not _OF_THE_MACHINE.fullmatch(w)}
        settings = {
            name: getattr(each.value, "value", each.value)
            for name, each in devices.SETTINGS.items()
            if isinstance(each.value, int | str | enum.Enum | None) and name not in _OF_THE_DEVICE
        }
        errors = {k: v for k, v in np.geterr().items() if v not in ("call", "log")}
        return cls(os.getcwd(), variables, settings, errors)

    @contextlib.contextmanager
    def entered(self, modules: Mapping[str, types.ModuleType] = {}) -> Iterator[None]:
        """Put them in place, with modules that were sent as code. The last thread to leave undoes it."""
        with _lock:
            _visitors[0] += 1
            if os.getcwd() != self.directory:
                with contextlib.suppress(OSError):  # another machine may not have it
                    _undo.enter_context(contextlib.chdir(self.directory))
            _overlay(os.environ, self.variables)
            _overlay(sys.modules, modules)
            if "jax" not in sys.modules:  # a call may yet import it
                _overlay(os.environ, {"JAX_ENABLE_X64": str(self.settings["enable_x64"])})
        try:
            with self._mode(), np.errstate(**self.errors):
                yield
        finally:
            with _lock:
                _visitors[0] -= 1
                if not _visitors[0]:
                    _undo.close()

    def _mode(self) -> contextlib.AbstractContextManager:
        if "jax" not in sys.modules:
            return contextlib.nullcontext()
        from jaxgde.runtime import devices

        return devices.settings_entered(self.settings)


def _overlay(target: MutableMapping[str, Any], wanted: Mapping[str, object]) -> None:
    for name, value in wanted.items():
        if (before := target.get(name)) != value:
            _undo.callback(_assign, target, name, before)
            _assign(target, name, value)


def _assign(target: MutableMapping[str, Any], name: str, value: object) -> None:
    if value is None:
        target.pop(name, None)
    else:
        target[name] = value
