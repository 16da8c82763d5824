"""`midaslink keygen`."""

import os
from pathlib import Path

import click

from midaslink.fec import ConfigError
from midaslink.transport.endpoint.keys import load_key, new_key_text
from midaslink.transport.text import FilePath


@click.command("keygen")
@click.argument("file", required=False)
@click.option("--certificate", is_flag=True, help="Make a QUIC server's certificate instead.")
@click.option(
    "--name",
    "names",
    multiple=True,
    metavar="HOST",
    help="A name or address for the certificate, besides loopback's; repeatable.",
)
@click.option("--if-absent", is_flag=True, help="If FILE exists, only check it.")
def command(file: str | None, certificate: bool, names: tuple[str, ...], if_absent: bool) -> None:
    """Write a new shared key to FILE, midaslink.key by default, for its owner's eyes only."""
    if names and not certificate:
        raise click.UsageError("--name goes with --certificate")
    file = file or ("midaslink.pem" if certificate else "midaslink.key")
    keep = if_absent and os.path.exists(file)
    if certificate:
        _certificate(file, names, keep)
    elif keep:
        load_key(Path(file))
    else:
        write_secret(file, new_key_text())
        click.echo(f"wrote {file}; copy it to the other end, and give both --key-file {file}")


def _certificate(file: str, names: tuple[str, ...], keep: bool) -> None:
    from midaslink.transport.carriers.quic.tls import Identity

    if keep:
        Identity.load(file, None)
        return
    identity = Identity.self_signed(names)
    write_secret(file, identity.as_pem())
    click.echo(f"wrote {file}; give the server --cert-file {file} and clients --pin {identity.pin}")


def write_secret(path: FilePath, text: str) -> None:
    """Make a file that only its owner can read. An existing file is never replaced."""
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(text)
    except FileExistsError:
        raise ConfigError(f"{path} exists and was left alone; choose another name") from None
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}") from None
