"""The command line: argument parsing and printing only. Commands import what they need."""

import click

import jaxgde
from jaxgde.cli import models, studies
from jaxgde.cli.console import Commands

__all__ = ["main"]


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(jaxgde.__version__, prog_name="jaxgde")
def main() -> None:
    """Differential evolution and fuzzy models in JAX."""


for _command in studies.COMMANDS + models.COMMANDS:
    main.add_command(_command)
