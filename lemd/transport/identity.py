"""Keys and certificates. A node is the Ed25519 key in the first certificate of `certs/ID.pem`.

Any further certificates in that file are retired ones: they open no link, but still verify the
transcripts of earlier days.
"""

from __future__ import annotations

import base64
import os
import re
import ssl
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from nacl.exceptions import CryptoError
from nacl.public import SealedBox
from nacl.signing import SigningKey, VerifyKey

from lemd.errors import InputError
from lemd.formats.folder import write_private
from lemd.formats.text import read_text

# RFC 8410 fixes the DER that comes before an Ed25519 key's 32 bytes.
_PUBLIC_PREFIX = bytes.fromhex("302a300506032b6570032100")
_PRIVATE_PREFIX = bytes.fromhex("302e020100300506032b657004220420")


def _blocks(text: str, kind: str) -> list[bytes]:
    found = re.findall(rf"-----BEGIN {kind}-----([A-Za-z0-9+/=\s]*)-----END {kind}-----", text)
    try:
        return [base64.b64decode(block) for block in found]
    except ValueError:
        return []


@dataclass(frozen=True)
class Certificate:
    der: bytes
    keys: tuple[VerifyKey, ...]

    def verifies(self, message: bytes, signature: str, *, retired: bool = False) -> bool:
        for key in self.keys if retired else self.keys[:1]:
            try:
                key.verify(message, bytes.fromhex(signature))
            except (CryptoError, ValueError, TypeError):
                continue
            return True
        return False

    def seal(self, message: bytes) -> str:
        """Encrypt for this certificate's owner alone."""
        return SealedBox(self.keys[0].to_curve25519_public_key()).encrypt(message).hex()


def certificate_path(folder: Path, node: str) -> Path:
    return folder / "certs" / f"{node}.pem"


def copy_certificates(source: Path, target: Path, nodes: Iterable[str]) -> None:
    """Those that `source` has. Older ones in `target` stay behind them, for older transcripts."""
    (target / "certs").mkdir(exist_ok=True)
    for node in nodes:
        original, copy = certificate_path(source, node), certificate_path(target, node)
        if original.is_file():
            text, older = original.read_bytes(), copy.read_bytes() if copy.is_file() else b""
            if older not in text:
                text += older.replace(text, b"")
            copy.write_bytes(text)


def read_certificates(folder: Path, nodes: Iterable[str]) -> dict[str, Certificate]:
    """The certificates in a market folder, or an InputError with all that are unusable."""
    found: dict[str, Certificate] = {}
    owners: dict[VerifyKey, str] = {}
    problems = []
    for node in nodes:
        path = certificate_path(folder, node)
        cure = f"get it from node {node}, which makes it with `lemd keygen`"
        if not path.is_file():
            problems.append(f"{path}: the certificate is missing; {cure}")
            continue
        blocks = _blocks(read_text(path), "CERTIFICATE")
        raw = [block.partition(_PUBLIC_PREFIX)[2][:32] for block in blocks]
        if not raw or any(len(key) != 32 for key in raw):
            problems.append(f"{path}: this is not an Ed25519 certificate; {cure}")
            continue
        found[node] = Certificate(blocks[0], tuple(map(VerifyKey, raw)))
        if (first := owners.setdefault(found[node].keys[0], node)) != node:
            problems.append(f"{path}: it has the same key as node {first}'s certificate; {cure}")
    if problems:
        raise InputError(*problems)
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Identity:
    """A node's own key, with everyone's certificates."""

    node: str
    key: SigningKey
    certificates: Mapping[str, Certificate]

    def sign(self, message: bytes) -> str:
        return self.key.sign(message).signature.hex()

    def unseal(self, sealed: str) -> bytes:
        return SealedBox(self.key.to_curve25519_private_key()).decrypt(bytes.fromhex(sealed))


def read_identity(node: str, key_path: Path, certificates: Mapping[str, Certificate]) -> Identity:
    if not key_path.is_file():
        raise InputError(f"{key_path}: the key is missing; run `lemd keygen MARKET --node {node}`")
    blocks = _blocks(read_text(key_path), "PRIVATE KEY")
    if not blocks or len(blocks[0]) != 48 or not blocks[0].startswith(_PRIVATE_PREFIX):
        raise InputError(f"{key_path}: this is not an Ed25519 key; make one with `lemd keygen`")
    key = SigningKey(blocks[0][-32:])
    if key.verify_key != certificates[node].keys[0]:
        raise InputError(
            f"{key_path}: this key does not belong to certs/{node}.pem; restore the right one, or "
            f"run `lemd keygen MARKET --node {node} --replace` and hand out the new certificate"
        )
    return Identity(node, key, certificates)


def tls_context(
    *, server: bool, certificate: Path, key: Path, trusted: Iterable[Certificate]
) -> ssl.SSLContext:
    """TLS 1.3 that demands one of the `trusted` certificates. Host names prove nothing here."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname, context.verify_mode = False, ssl.CERT_REQUIRED
    if server:
        context.num_tickets = 0
    try:
        context.load_cert_chain(certificate, key)
        context.load_verify_locations(cadata=b"".join(peer.der for peer in trusted))
    except ssl.SSLError:
        raise InputError(
            f"{certificate.parent}: TLS cannot load these certificates or the key {key}; "
            "restore them as `lemd keygen` wrote them"
        ) from None
    return context


def generate(key_path: Path, certificate: Path) -> None:
    """Make a key, readable by its owner alone, and put its certificate before any older ones."""
    from datetime import UTC, datetime

    from cryptography import x509
    from cryptography.hazmat.primitives import serialization as forms
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    key = Ed25519PrivateKey.from_private_bytes(os.urandom(32))
    # OpenSSL finds a trusted certificate by its subject, so no two may share one.
    subject = f"lemd {key.public_key().public_bytes_raw().hex()[:32]}"
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, subject)])
    # Trust comes from the file in certs/, not from dates that would stop an unattended node.
    signed = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(datetime(1970, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(9999, 12, 31, tzinfo=UTC))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, None)
    )
    for path in (key_path, certificate):
        path.parent.mkdir(parents=True, exist_ok=True)
    older = read_text(certificate) if certificate.is_file() else ""
    private = key.private_bytes(forms.Encoding.PEM, forms.PrivateFormat.PKCS8, forms.NoEncryption())
    write_private(key_path, private.decode())
    certificate.write_text(signed.public_bytes(forms.Encoding.PEM).decode() + older, "ascii")
