"""``ase-decaf overrule``."""

from pathlib import Path

import click

from ase_decaf.cli import memory, options


@click.command("overrule", short_help="Keep a label that was set aside, or set one aside.")
@click.argument("store", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--keep", type=int, multiple=True, metavar="N", help="This label is true. May be repeated.")
@click.option("--set-aside", type=int, multiple=True, metavar="N", help="This one is wrong. May be repeated.")
@memory.option
def command(store: Path, keep: tuple[int, ...], set_aside: tuple[int, ...]) -> None:
    """Decide for yourself which labels of STORE are true. The store's model follows.

    Labels are counted from 0, as the summaries and ase-decaf info count them.

    \b
    Example:
      ase-decaf overrule run --keep 17 --set-aside 18
    """
    from ase_decaf.workflows.overruling import overrule

    if not (keep or set_aside):
        raise click.UsageError("give --keep or --set-aside")
    overrule(store, keep=keep, set_aside=set_aside)
    if keep:
        click.echo(f"Kept             {', '.join(map(str, keep))}")
    options.report_trouble(store)
