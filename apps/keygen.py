"""`midaslink keygen`."""

import os

import click

from midaslink.transport.keys import new_key_text, write_secret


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
@click.option("--if-absent", is_flag=True, help="Succeed, and do nothing, if FILE exists.")
def command(file: str | None, certificate: bool, names: tuple[str, ...], if_absent: bool) -> None:
    """Write a new shared key to FILE, midaslink.key by default, for its owner's eyes only."""
    if names and not certificate:
        raise click.UsageError("--name goes with --certificate")
    file = file or ("midaslink.pem" if certificate else "midaslink.key")
    if if_absent and os.path.exists(file):
        return
    if not certificate:
        write_secret(file, new_key_text())
        click.echo(f"wrote {file}; copy it to the other end, and give both --key-file {file}")
        return
    from midaslink.transport.quic.tls import Identity

    identity = Identity.self_signed(names)
    write_secret(file, identity.as_pem())
    click.echo(f"wrote {file}; give the server --cert-file {file} and clients --pin {identity.pin}")
