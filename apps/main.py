"""The `midaslink` command. A subcommand's module is loaded only when it runs, so help is quick."""

import logging
import os
import signal
import sys
import warnings
from importlib import import_module
from typing import NoReturn

import click

COMMANDS = {
    "demo": "See what midaslink gains on a lossy link, on this machine.",
    "tunnel": "Carry an existing program's UDP across a lossy link.",
    "keygen": "Make a shared key, or a certificate for QUIC.",
    "send": "Send a test stream.",
    "recv": "Receive test streams and verify them.",
    "probe": "Measure the link to a running server, and say what to set.",
    "netem": "Relay UDP with loss and delay, no root needed.",
    "plan": "Pick a code from a ping log or another trace of a link.",
    "code": "Show what a code is and does.",
    "simulate": "Count a code's misses over millions of packets.",
    "experiment": "Run a matrix of codes and links live, and write a report.",
    "reproduce": "Redraw the figures of the paper behind the codes.",
}

FAILURE, MISTAKE, INTERRUPTED = 1, 2, 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            raise click.UsageError(f"there is no command {cmd_name!r}; use {', '.join(COMMANDS)}")
        command: click.Command = import_module(f"{__package__}.commands.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(package_name="midaslink")
def cli() -> None:
    """Live media and telemetry across lossy links, by a deadline. Start with `midaslink demo`."""


def main() -> None:
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass  # a standard stream was closed, and a socket must not take its number
    os.close(spare)
    logging.basicConfig(format="%(message)s", handlers=[_Stderr()])
    logging.getLogger("midaslink").setLevel(logging.INFO)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's would only spin, one a core
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it unwinds, as Ctrl-C does
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        cli.main(prog_name="midaslink", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.UsageError as error:
        if _is_for_the_client(error):
            _fail(
                "the client sets the deadline and the code for both ends; give them there", MISTAKE
            )
        hint = f"; see {error.ctx.command_path} --help" if error.ctx else ""
        _fail(" ".join(error.format_message().split()).rstrip(".") + hint, MISTAKE)
    except click.ClickException as error:
        _fail(error.format_message(), FAILURE)
    except click.Abort:
        sys.exit(INTERRUPTED)
    except Exception as error:
        # By module, not by class: the error may have come from importing the package.
        kinds = {f"{kind.__module__}.{kind.__name__}" for kind in type(error).__mro__}
        if "midaslink.fec.errors.MidaslinkError" not in kinds:
            raise
        _fail(str(error), FAILURE if isinstance(error, ConnectionError) else MISTAKE)


def _is_for_the_client(error: click.UsageError) -> bool:
    serves = error.ctx is not None and error.ctx.command.name in ("server", "recv")
    params = "--deadline", "--burst", "--max-overhead", "--code", "--interval"
    return serves and isinstance(error, click.NoSuchOption) and error.option_name in params


class _Stderr(logging.Handler):
    """Looks up stderr for each record, because a live table replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno == logging.WARNING else ""
        print(prefix + self.format(record), file=sys.stderr, flush=True)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"midaslink: {message}", err=True)
    sys.exit(status)
