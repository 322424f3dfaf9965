"""``--memory``: the limit of a fit, for as long as a command runs."""

import os

import click

from ase_decaf import tuning
from ase_decaf.support.memory import VARIABLE, gigabytes


def _set_limit(ctx: click.Context, _: click.Parameter, text: str | None) -> None:
    if text is None:
        return
    try:
        limit = gigabytes(text, "it")
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    before, os.environ[VARIABLE] = os.environ.get(VARIABLE), str(limit)
    ctx.find_root().call_on_close(
        lambda: os.environ.pop(VARIABLE) if before is None else os.environ.update({VARIABLE: before})
    )


option = click.option(
    "--memory",
    metavar="GB",
    expose_value=False,
    callback=_set_limit,
    help="The memory that a fit may take. More allows a larger model of many elements.  "
    f"[default: {tuning.MEMORY_LIMIT / 1e9:g}]",
)
