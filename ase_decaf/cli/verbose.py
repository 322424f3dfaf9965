"""``--verbose``: the package's log on standard error, for as long as a command runs."""

import logging

import click


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(self.format(record), err=True)


def _show_log(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    logger = logging.getLogger("ase_decaf")
    if not wanted or any(isinstance(handler, _Echo) for handler in logger.handlers):
        return
    handler, level = _Echo(), logger.level
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    ctx.find_root().call_on_close(lambda: logger.removeHandler(handler))
    ctx.find_root().call_on_close(lambda: logger.setLevel(level))


OPTION = click.Option(
    ["-v", "--verbose"],
    is_flag=True,
    expose_value=False,
    callback=_show_log,
    help="Report reference calls, rebuilds and changes of calibration.",
)
