"""The fleet's private CA, and the broker's certificate."""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

# A Pi with no battery-backed clock may boot in 1970, and needs the broker to learn the time.
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_CA_LIFE = timedelta(days=30 * 365)
_BROKER_LIFE = timedelta(days=10 * 365)
_PEM = serialization.Encoding.PEM


@dataclass(frozen=True, slots=True, repr=False)
class KeyPair:
    """A certificate and its private key, both as PEM."""

    certificate: bytes
    key: bytes


def new_authority(fleet: str) -> KeyPair:
    key = ec.generate_private_key(ec.SECP256R1())
    name = _name(f"valleyfill CA of {fleet}")
    signs_only = x509.KeyUsage(
        digital_signature=False,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=True,
        encipher_only=False,
        decipher_only=False,
    )
    draft = _draft(name, name, key, _CA_LIFE).add_extension(x509.BasicConstraints(True, 0), critical=True)
    return _signed(draft.add_extension(signs_only, critical=True), key, key)


def new_broker(authority: KeyPair, hosts: Sequence[str]) -> KeyPair:
    """A certificate for the broker, signed by the fleet's CA. Raises ValueError for a damaged CA."""
    issuer = x509.load_pem_x509_certificate(authority.certificate)
    ca_key = serialization.load_pem_private_key(authority.key, None)
    if not isinstance(ca_key, ec.EllipticCurvePrivateKey) or ca_key.public_key() != issuer.public_key():
        raise ValueError("the key is not the CA's")
    key = ec.generate_private_key(ec.SECP256R1())
    draft = (
        _draft(_name("valleyfill broker"), issuer.subject, key, _BROKER_LIFE)
        .add_extension(x509.BasicConstraints(False, None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key()), critical=False)
        .add_extension(x509.SubjectAlternativeName(map(_host, dict.fromkeys(hosts))), critical=False)
    )
    return _signed(draft, key, ca_key)


def hosts_of(certificate: bytes) -> list[str]:
    """The names and addresses that a certificate is for. Raises ValueError for a damaged one."""
    extensions = x509.load_pem_x509_certificate(certificate).extensions
    names = [each.value for each in extensions if isinstance(each.value, x509.SubjectAlternativeName)]
    return [str(name.value) for group in names for name in group]


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text[:64])])


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _draft(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, life: timedelta
) -> x509.CertificateBuilder:
    public = key.public_key()
    until = datetime.now(UTC) + life
    draft = x509.CertificateBuilder(
        issuer_name=issuer,
        subject_name=subject,
        public_key=public,
        serial_number=x509.random_serial_number(),
        not_valid_before=_VALID_FROM,
        not_valid_after=until,
    )
    return draft.add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)


def _signed(draft: x509.CertificateBuilder, key: ec.EllipticCurvePrivateKey, by: ec.EllipticCurvePrivateKey) -> KeyPair:
    private = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return KeyPair(draft.sign(by, hashes.SHA256()).public_bytes(_PEM), private)
