"""The ``ase-decaf`` command. Command NAME is ``command`` in ``cli/NAME.py``.

Those modules import nothing heavy at the top, so that ``--help`` answers at once.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import click

from ase_decaf import __version__
from ase_decaf.cli import signals, verbose

COMMANDS = (
    *("md", "relax", "vib", "neb", "phonons", "elastic"),
    *("fit", "test", "label", "explore", "lammps", "info", "overrule"),
)

# Bad input, a missing file or extra, a full disk, or a reference that failed or lacks a property.
_EXPECTED = (ValueError, OSError, ImportError, MemoryError, RuntimeError)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command = import_module(f"{__name__}.{cmd_name}").command
        if verbose.OPTION not in command.params:  # It may stand before the command's name or after it.
            command.params.append(verbose.OPTION)
            command.callback = _compiling_announced()(command.callback)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings(), signals.terminate_as_interrupt():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt as interrupt:
            click.echo("Stopped. What a store holds is safe: run the same command to resume.", err=True)
            ctx.exit(143 if isinstance(interrupt, signals.Terminated) else 130)
        except _EXPECTED as error:
            if ctx.params["traceback"]:
                raise
            raise click.ClickException(_explain(error)) from None


@contextmanager
def _compiling_announced() -> Iterator[None]:
    from ase_decaf.cli.compiling import announced

    with announced():
        yield


def _explain(error: Exception) -> str:
    text = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return "\n".join([text, *getattr(error, "__notes__", [])])


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


@click.group(
    cls=_Commands,
    params=[verbose.OPTION],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100},
)
@click.version_option(__version__, prog_name="ase-decaf")
@click.option("--traceback", is_flag=True, help="Show where in the code an error arose.")
def main(traceback: bool) -> None:
    """Force fields that learn on the fly from a quantum code. Units are eV, Å, fs and K.

    \b
    Example:
      ase-decaf md H2O --reference xtb --steps 2000 --temperature 300 --store run
    """
