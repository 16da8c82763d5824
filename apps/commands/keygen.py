"""`midaslink keygen`."""

import os
from pathlib import Path

import click

from midaslink.transport.endpoint.keys import load_key, new_key_text, write_secret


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
