"""An OPC UA channel's policy and certificates."""

from datetime import UTC, datetime
from pathlib import Path

from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto import security_policies
from asyncua.crypto.uacrypto import CertProperties
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from streams.errors import Unreadable
from streams.live.address import Address

POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
MODES = ("SignAndEncrypt", "Sign")
FILES = ("cert", "key", "server_cert")
DER = serialization.Encoding.DER


class Security:
    """Servers mostly sign their own certificates, so the one that the user names is trusted."""

    def __init__(self, address: Address) -> None:
        paths = [Path(path) for path in map(address.file, FILES) if path]
        wanted = address.option("security") or (POLICIES[0] if paths else "None")
        policy, _, mode = wanted.replace("_", "").partition(",")
        self._policy = security_policies.SecurityPolicyNone
        self._mode = ua.MessageSecurityMode.None_
        self._secure = wanted != "None"
        if not self._secure:
            return
        if policy not in POLICIES or mode not in ("", *MODES):
            raise Unreadable(
                f"security must be one of {', '.join(POLICIES)}, with ',Sign' after it for a "
                "channel that is not encrypted."
            )
        if len(paths) < len(FILES):
            raise Unreadable(
                "a secure channel needs three files: cert and key, which are the client's, and "
                "server_cert, the server's certificate. Name each in the URL."
            )
        self._policy = getattr(security_policies, f"SecurityPolicy{policy}")
        self._mode = ua.MessageSecurityMode[mode or MODES[0]]
        try:
            self._own, self._server = _certificate(paths[0]), _certificate(paths[2])
            self._key = _key(paths[1])
            names = self._own.extensions.get_extension_for_class(x509.SubjectAlternativeName)
            self._uri = names.value.get_values_for_type(x509.UniformResourceIdentifier)[0]
        except (ValueError, TypeError, IndexError, x509.ExtensionNotFound):
            raise Unreadable(
                "the certificates cannot be loaded. Give PEM or DER files: key with no "
                "passphrase, and cert with the application's URI as an alternative name."
            ) from None

    async def apply(self, client: Client) -> None:
        """Look at what the server offers first, as a mismatch would only show as a hang-up."""
        offered = await client.connect_and_get_server_endpoints()
        wanted = self._policy.URI, self._mode
        matching = [e for e in offered if (e.SecurityPolicyUri, e.SecurityMode) == wanted]
        if not matching:
            raise Unreadable(
                f"the server offers only security={' or '.join(sorted(set(map(_name, offered))))}. "
                "Ask for that in the URL; any but None needs cert, key and server_cert."
            )
        if not self._secure:
            return
        trusted = self._server.public_bytes(DER)
        if not (matching[0].ServerCertificate or b"").startswith(trusted):  # a chain may follow
            raise Unreadable(
                "the server's certificate is not the one in server_cert. If it was renewed, get "
                "the new one from the server's keeper."
            )
        start, end = self._server.not_valid_before_utc, self._server.not_valid_after_utc
        if not start <= datetime.now(UTC) <= end:
            raise Unreadable(
                f"the server's certificate is valid only from {start:%F} to {end:%F}. Renew it."
            )
        client.application_uri = self._uri
        await client.set_security(
            self._policy,
            CertProperties(self._own.public_bytes(DER), "der"),
            CertProperties(self._key, "der"),
            server_certificate=CertProperties(trusted, "der"),
            mode=self._mode,
        )


def _name(endpoint: ua.EndpointDescription) -> str:
    policy = (endpoint.SecurityPolicyUri or "").rpartition("#")[2]
    return policy + ",Sign" * (endpoint.SecurityMode == ua.MessageSecurityMode.Sign)


def _certificate(path: Path) -> x509.Certificate:
    content = path.read_bytes()
    if b"-----BEGIN" in content:
        return x509.load_pem_x509_certificate(content)
    return x509.load_der_x509_certificate(content)


def _key(path: Path) -> bytes:
    content = path.read_bytes()
    pem = b"-----BEGIN" in content
    load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
    return load(content, None).private_bytes(
        DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
