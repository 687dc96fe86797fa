"""An operator's TLS authority, and the certificates that it gives its sites.

The authority is a self-signed certificate that may sign only end certificates. A site's certificate
names the hosts at which it is reached, and one made-up host name that is derived from the site's
own name. A client that trusts this authority alone, and asks for that host name, therefore knows
which site it has reached before it sends anything.
"""

import hashlib
import ipaddress
import ssl
import tempfile
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

AUTHORITY_DAYS = 20 * 365
_PEM = serialization.Encoding.PEM


def site_host(name: str) -> str:
    """A host name that only the site called `name` is certified for. It is never looked up.

    Sites on one machine share an address, so the address cannot tell them apart.
    """
    return f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.site.edgeflock.invalid"


def new_authority(operator: bytes) -> tuple[bytes, str]:
    """A private key and its self-signed certificate, both as PEM."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = _name(f"edgeflock operator {operator.hex()[:16]}")
    expires = datetime.now(UTC) + timedelta(days=AUTHORITY_DAYS)
    certificate = (
        _draft(name, name, key, expires, authority=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .sign(key, hashes.SHA256())
    )
    return _private_pem(key), certificate.public_bytes(_PEM).decode()


def certify(secret: bytes, authority: str, site: str, hosts: Iterable[str], until: float) -> bytes:
    """A new private key and its certificate, as PEM, for `site` when reached at `hosts`."""
    signer = serialization.load_pem_private_key(secret, None)
    assert isinstance(signer, ec.EllipticCurvePrivateKey)
    issuer = x509.load_pem_x509_certificate(authority.encode()).subject
    key = ec.generate_private_key(ec.SECP256R1())
    names = map(_general_name, dict.fromkeys([site_host(site), *hosts]))
    certificate = (
        _draft(_name(site_host(site)), issuer, key, datetime.fromtimestamp(until, UTC))
        .add_extension(x509.SubjectAlternativeName(names), False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False
        )
        .sign(signer, hashes.SHA256())
    )
    return _private_pem(key) + certificate.public_bytes(_PEM)


def server_context(identity: bytes) -> ssl.SSLContext:
    """From what `certify` gave."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # The ssl module reads keys from files alone. This folder is for its owner only.
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "identity.pem")).write_bytes(identity)
        context.load_cert_chain(file)
    return context


def client_context(authority: str) -> ssl.SSLContext:
    """Trusts this authority, and none of the system's."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=authority)
    return context


def _draft(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    expires: datetime,
    authority: bool = False,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not authority,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.now(UTC) - timedelta(days=1))  # Some clocks run late.
        .not_valid_after(expires)
        .add_extension(x509.BasicConstraints(authority, 0 if authority else None), True)
        .add_extension(usage, True)
    )


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _private_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
