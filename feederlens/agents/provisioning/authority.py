"""The feeder's own certificate authority. Certificates and keys go in and out as PEM."""

from __future__ import annotations

import ipaddress
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

CA_LIFE = timedelta(days=30 * 365)  # changing it means a visit to every gateway
LIFE = timedelta(days=10 * 365)  # about that of a gateway; a lost one is revoked, and not left to expire
BACKDATED = timedelta(days=2)  # for clocks that are behind, or that take local time for UTC
_PEM = serialization.Encoding.PEM
_USAGES = (
    *("digital_signature", "content_commitment", "key_encipherment", "data_encipherment", "key_agreement"),
    *("key_cert_sign", "crl_sign", "encipher_only", "decipher_only"),
)


def new_key() -> str:
    """P-256, which every broker takes and a small board handles quickly."""
    key = ec.generate_private_key(ec.SECP256R1())
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()).decode()


def serial(certificate: str) -> int:
    return x509.load_pem_x509_certificate(certificate.encode()).serial_number


def expiry(certificate: str) -> datetime:
    return x509.load_pem_x509_certificate(certificate.encode()).not_valid_after_utc


class Authority:
    def __init__(self, key: str, certificate: str = "") -> None:
        """It makes its certificate if given none. Raises ValueError for a key that is not its own."""
        self._key = _loaded(key)
        own_id = x509.SubjectKeyIdentifier.from_public_key(self._key.public_key())
        self._id = x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(own_id)
        self._name = _named(f"feederlens CA {own_id.digest.hex()[:12]}")
        if not certificate:
            builder = self._builder(self._name, self._key, CA_LIFE, "key_cert_sign", "crl_sign")
            certificate = self._signed(builder.add_extension(x509.BasicConstraints(True, 0), critical=True))
        elif x509.load_pem_x509_certificate(certificate.encode()).public_key() != self._key.public_key():
            raise ValueError("another authority's key")
        self.certificate = certificate

    def issue(self, name: str, key: str, hosts: Sequence[str] = ()) -> str:
        """A server's certificate for these hosts, or without any a client's. Neither passes for the other."""
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        builder = (
            self._builder(_named(name), _loaded(key), LIFE, "digital_signature")
            .add_extension(x509.BasicConstraints(False, None), critical=True)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
        )
        if hosts:
            builder = builder.add_extension(x509.SubjectAlternativeName(map(_host, hosts)), critical=False)
        return self._signed(builder)

    def revocation_list(self, serials: Iterable[int]) -> str:
        """It lasts as long as the authority, since a broker refuses everyone once its list is out of date."""
        since = datetime.now(UTC) - BACKDATED
        revoked = [x509.RevokedCertificateBuilder(each, since).build() for each in serials]
        builder = x509.CertificateRevocationListBuilder(
            self._name, since, expiry(self.certificate), revoked_certificates=revoked
        ).add_extension(self._id, critical=False)
        return self._signed(builder)

    def _builder(
        self, name: x509.Name, key: ec.EllipticCurvePrivateKey, life: timedelta, *usages: str
    ) -> x509.CertificateBuilder:
        now, public = datetime.now(UTC), key.public_key()
        return (
            x509.CertificateBuilder(self._name, name, public, x509.random_serial_number())
            .not_valid_before(now - BACKDATED)
            .not_valid_after(now + life)
            .add_extension(x509.KeyUsage(**{usage: usage in usages for usage in _USAGES}), critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
            .add_extension(self._id, critical=False)
        )

    def _signed(self, builder: x509.CertificateBuilder | x509.CertificateRevocationListBuilder) -> str:
        return builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM).decode()


def _loaded(key: str) -> ec.EllipticCurvePrivateKey:
    try:
        loaded = serialization.load_pem_private_key(key.encode(), None)
    except (TypeError, UnsupportedAlgorithm) as error:  # the first if it has a pass phrase
        raise ValueError("no key that can be used") from error
    if not isinstance(loaded, ec.EllipticCurvePrivateKey):
        raise ValueError("another kind of key")
    return loaded


def _named(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
