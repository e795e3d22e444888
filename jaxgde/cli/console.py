"""What every command shares: errors without tracebacks, messages, tables, and JAX's settings."""

import contextlib
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import click


class _Terminated(KeyboardInterrupt):
    pass


class Commands(click.Group):
    """Turns a user's mistake into one message and a non-zero exit."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", UserWarning)
                warnings.showwarning = lambda message, *_, **__: note(f"Note: {message}")
                return super().invoke(ctx)
        except KeyboardInterrupt as stop:
            note("Interrupted. A study keeps its finished runs: run the same command to resume.")
            ctx.exit(143 if isinstance(stop, _Terminated) else 130)
        except BrokenPipeError:
            raise
        except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
            if os.environ.get("JAXGDE_TRACEBACK"):
                raise
            raise click.ClickException(str(error) or type(error).__name__) from None


@contextlib.contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Answer a scheduler's SIGTERM as Ctrl-C is answered, with the exit code of that signal."""

    def stop(number: int, _: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def note(message: str) -> None:
    """Print a message on standard error."""
    click.echo(message, err=True)


def show(title: str, frame: Any) -> None:
    """Print a titled table."""
    from jaxgde.study.report.tables import as_text

    click.echo(f"\n{title}\n{as_text(frame).to_string(index=False)}")


def start_jax() -> None:
    """Switch on 64-bit mode, except on a TPU, and keep compiled programs on disk for the next command."""
    import jax

    from jaxgde.runtime.devices import widest_float
    from jaxgde.runtime.disk_cache import cache_compilations

    jax.config.update("jax_enable_x64", widest_float() == "float64")
    cache_compilations()
