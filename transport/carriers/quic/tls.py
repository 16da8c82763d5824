"""Who a QUIC server is, and why a client believes it."""

import re
import ssl
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from aioquic.quic.configuration import QuicConfiguration
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from midaslink.fec import ConfigError

from ...text import FilePath, read_text

LOCAL_NAMES = ("localhost", "127.0.0.1", "::1")

_MAX_PEM = 1 << 20
_PEM = serialization.Encoding.PEM


def pin_of(certificate: x509.Certificate) -> str:
    return f"sha256:{certificate.fingerprint(hashes.SHA256()).hex()}"


@dataclass(frozen=True)
class Identity:
    """A certificate with any intermediates, and its private key."""

    chain: list[x509.Certificate]
    private_key: PrivateKeyTypes

    @classmethod
    def self_signed(cls, names: Iterable[str] = ()) -> "Identity":
        key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "midaslink")])
        alternatives = x509.SubjectAlternativeName(map(_name, (*names, *LOCAL_NAMES)))
        certificate = x509.CertificateBuilder(
            subject,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - timedelta(days=1),
            now + timedelta(days=3650),
        ).add_extension(alternatives, critical=False)
        return cls([certificate.sign(key, hashes.SHA256())], key)

    @classmethod
    def load(cls, cert_file: FilePath, private_key_file: FilePath | None) -> "Identity":
        """From PEM. The private key may be in the certificate's file."""
        chain = _certificates(cert_file, "certificate file")
        key_file = cert_file if private_key_file is None else private_key_file
        pem = _read_pem(key_file, "private key file")
        try:
            key = serialization.load_pem_private_key(pem, None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise ConfigError(
                f"{key_file} has no unencrypted PEM private key; name the file that has"
            ) from None
        if key.public_key() != chain[0].public_key():
            raise ConfigError(f"the private key in {key_file} is not that of {cert_file}")
        if not _can_sign(key):
            raise ConfigError(
                f"QUIC cannot sign with the kind of key in {key_file}; "
                "use RSA, P-256, P-384, Ed25519 or Ed448"
            )
        return cls(chain, key)

    @property
    def pin(self) -> str:
        return pin_of(self.chain[0])

    def as_pem(self) -> str:
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        certificates = b"".join(certificate.public_bytes(_PEM) for certificate in self.chain)
        return (certificates + self.private_key.private_bytes(_PEM, *plain)).decode()

    def configure(self, configuration: QuicConfiguration) -> None:
        configuration.certificate, *configuration.certificate_chain = self.chain
        configuration.private_key = self.private_key


@dataclass(frozen=True)
class Trust:
    """A pin, else the authorities in a file, else the system's."""

    host: str
    pin: str | None = None
    authorities: bytes | None = None

    @classmethod
    def load(cls, host: str, pin: str | None, ca_file: FilePath | None) -> "Trust":
        if pin is not None and ca_file is not None:
            raise ConfigError("a pin and a CA file exclude each other; give one")
        if pin is not None:
            scheme, _, digits = pin.strip().lower().partition(":")
            if scheme != "sha256" or not re.fullmatch("[0-9a-f]{64}", digits.replace(":", "")):
                raise ConfigError("a pin is sha256: and 64 hex digits, as the server prints it")
            return cls(host, pin=f"sha256:{digits.replace(':', '')}")
        found = _certificates(ca_file, "CA file") if ca_file is not None else []
        return cls(host, authorities=b"".join(each.public_bytes(_PEM) for each in found) or None)

    def configure(self, configuration: QuicConfiguration) -> None:
        configuration.server_name = self.host.partition("%")[0]
        if self.pin:
            configuration.verify_mode = ssl.CERT_NONE  # `problem_with` takes its place
        elif self.authorities:
            configuration.load_verify_locations(cadata=self.authorities)
        else:
            system = ssl.get_default_verify_paths()
            configuration.load_verify_locations(system.cafile, system.capath)

    def problem_with(self, certificates: list[x509.Certificate]) -> str | None:
        """Call this when TLS is done, before anything is sent."""
        shown = pin_of(certificates[0]) if certificates else "no certificate"
        if self.pin and shown != self.pin:
            return f"the server shows {shown}, which is not the pin; check the pin that it printed"
        return None


def _can_sign(key: PrivateKeyTypes) -> bool:
    """Whether aioquic has a signature scheme for it."""
    if isinstance(key, ec.EllipticCurvePrivateKey):
        return isinstance(key.curve, ec.SECP256R1 | ec.SECP384R1)
    return isinstance(key, rsa.RSAPrivateKey | ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey)


def _name(text: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ip_address(text))
    except ValueError:
        if not re.fullmatch(r"[\w*.-]+", text, re.ASCII):
            raise ConfigError(f"{text!r} is neither a host name nor an IP address") from None
        return x509.DNSName(text)


def _read_pem(path: FilePath, what: str) -> bytes:
    return "\n".join(map(str.strip, read_text(path, what, _MAX_PEM).splitlines())).encode()


def _certificates(path: FilePath, what: str) -> list[x509.Certificate]:
    pem = _read_pem(path, what)
    try:
        return x509.load_pem_x509_certificates(pem)
    except ValueError:
        raise ConfigError(f"the {what} {path} has no PEM certificate") from None
