"""The `ssl` module, on the host's TLS.

The host always checks the certificate, against its own authorities and for the name that was connected to.
A context's settings are kept for libraries to read back, and cannot weaken that.
"""

import enum
import errno
import ipaddress
import os
import socket
from typing import Any, NoReturn, Self

from . import unsupported
from .sockets import Socket, ascii_name

# urllib3 refuses, or warns of, anything that does not start like this.
OPENSSL_VERSION = "OpenSSL 3.0.0 interface to the TLS of nzbox"
OPENSSL_VERSION_INFO = (3, 0, 0, 0, 0)
OPENSSL_VERSION_NUMBER = 0x30000000
HAS_SNI = HAS_ECDH = HAS_TLSv1_2 = HAS_TLSv1_3 = HAS_NEVER_CHECK_COMMON_NAME = True
HAS_ALPN = HAS_NPN = HAS_PHA = HAS_PSK = HAS_SSLv2 = HAS_SSLv3 = HAS_TLSv1 = HAS_TLSv1_1 = False

PROTOCOL_TLS = PROTOCOL_SSLv23 = 2
PROTOCOL_TLSv1, PROTOCOL_TLSv1_1, PROTOCOL_TLSv1_2 = 3, 4, 5
PROTOCOL_TLS_CLIENT, PROTOCOL_TLS_SERVER = 16, 17
OP_ALL, OP_NO_SSLv2, OP_LEGACY_SERVER_CONNECT, OP_IGNORE_UNEXPECTED_EOF = 0x80000050, 0, 0x4, 0x80
OP_NO_TICKET, OP_NO_COMPRESSION, OP_NO_RENEGOTIATION = 1 << 14, 1 << 17, 1 << 30
OP_NO_SSLv3, OP_NO_TLSv1, OP_NO_TLSv1_2, OP_NO_TLSv1_1, OP_NO_TLSv1_3 = (1 << bit for bit in range(25, 30))
VERIFY_DEFAULT, VERIFY_X509_STRICT, VERIFY_X509_TRUSTED_FIRST, VERIFY_X509_PARTIAL_CHAIN = 0, 0x20, 0x8000, 0x80000
SSL_ERROR_SSL, SSL_ERROR_WANT_READ, SSL_ERROR_WANT_WRITE, SSL_ERROR_ZERO_RETURN, SSL_ERROR_EOF = 1, 2, 3, 6, 8


class VerifyMode(enum.IntEnum):
    CERT_NONE = 0
    CERT_OPTIONAL = 1
    CERT_REQUIRED = 2


CERT_NONE, CERT_OPTIONAL, CERT_REQUIRED = VerifyMode


class TLSVersion(enum.IntEnum):
    MINIMUM_SUPPORTED = -2
    MAXIMUM_SUPPORTED = -1
    SSLv3 = 0x300
    TLSv1 = 0x301
    TLSv1_1 = 0x302
    TLSv1_2 = 0x303
    TLSv1_3 = 0x304


class Purpose(enum.Enum):
    SERVER_AUTH = "1.3.6.1.5.5.7.3.1"
    CLIENT_AUTH = "1.3.6.1.5.5.7.3.2"


class SSLError(OSError):
    library = "SSL"
    reason: str | None = None

    def __str__(self) -> str:
        return self.strerror or super().__str__()


class SSLCertVerificationError(SSLError, ValueError):
    reason = "CERTIFICATE_VERIFY_FAILED"
    verify_code = 1
    verify_message = property(lambda self: self.strerror)


class SSLZeroReturnError(SSLError): ...


class SSLWantReadError(SSLError): ...


class SSLWantWriteError(SSLError): ...


class SSLSyscallError(SSLError): ...


class SSLEOFError(SSLError): ...


CertificateError = SSLCertVerificationError


def handshake_error(text: str) -> SSLError:
    if "its certificate" in text:
        return SSLCertVerificationError(SSL_ERROR_SSL, f"[SSL: CERTIFICATE_VERIFY_FAILED] {text}")
    return SSLError(SSL_ERROR_SSL, text)


def _refuse(action: str) -> NoReturn:
    raise SSLError(SSL_ERROR_SSL, unsupported.warn(action))


class SSLContext:
    def __init__(self, protocol: int = PROTOCOL_TLS) -> None:
        self.protocol = protocol
        self.check_hostname = protocol == PROTOCOL_TLS_CLIENT
        self.verify_mode = CERT_REQUIRED if self.check_hostname else CERT_NONE
        self.verify_flags, self.options = VERIFY_DEFAULT, OP_ALL
        self.minimum_version, self.maximum_version = TLSVersion.TLSv1_2, TLSVersion.MAXIMUM_SUPPORTED
        self.hostname_checks_common_name = False
        self.post_handshake_auth = self.keylog_filename = None

    def _leave_to_host(self, *arguments: object, **options: object) -> None:
        """The host chooses authorities, ciphers and protocols."""

    load_default_certs = load_verify_locations = set_default_verify_paths = _leave_to_host
    set_ciphers = set_alpn_protocols = set_ecdh_curve = _leave_to_host

    def load_cert_chain(self, *arguments: object, **options: object) -> NoReturn:
        _refuse("present a TLS certificate of its own")

    def wrap_bio(self, *arguments: object, **options: object) -> NoReturn:
        _refuse("use TLS on anything but a socket")

    def wrap_socket(
        self,
        sock: Any,
        server_side: bool = False,
        do_handshake_on_connect: bool = True,
        suppress_ragged_eofs: bool = True,
        server_hostname: str | bytes | None = None,
        session: object = None,
    ) -> "SSLSocket":
        if server_side:
            _refuse("listen for connections")
        if self.check_hostname and not server_hostname:
            raise ValueError("check_hostname requires server_hostname")
        return SSLSocket.take_over(sock, self, ascii_name(server_hostname) if server_hostname else None)


# At run time `socket.socket` is built on `Socket`. The type checker knows only the original.
_PlainSocket: Any = socket.socket


class SSLSocket(_PlainSocket):  # type: ignore[misc]
    @classmethod
    def take_over(cls, plain: Socket, context: SSLContext, server_hostname: str | None) -> Self:
        secure = cls(plain.family)
        secure.context, secure.server_hostname, secure.server_side = context, server_hostname, False
        secure._link, secure._timeout = plain._open_link, plain.gettimeout()
        plain.detach()
        if secure._link.connection is not None:
            secure._shake_hands()
        return secure

    def connect(self, address: tuple[Any, ...]) -> None:
        super().connect(address)
        self._shake_hands()

    def _shake_hands(self) -> None:
        link = self._open_link
        try:
            wanted, reached = (name.strip("[].").lower() for name in (self.server_hostname or "", link.address[0]))
            if wanted and wanted != reached:
                _refuse("use TLS through a proxy, or for another name than it connected to")
            # Text that came before the handshake must not pass for part of the secure stream.
            if link.unread:
                raise SSLError(SSL_ERROR_SSL, "the server sent data before the TLS handshake")
            link.call(self._timeout or None, lambda connection: connection.start_tls())
        except BaseException:
            self.close()
            raise

    def do_handshake(self, block: bool = False) -> None:
        """The handshake was made as soon as there was a connection."""
        self.getpeername()

    def getpeercert(self, binary_form: bool = False) -> dict[str, object]:
        """The one thing that is known of the certificate: it is valid for the host."""
        if binary_form:
            _refuse("read a server's TLS certificate")
        host = self.getpeername()[0]
        try:
            return {"subjectAltName": (("IP Address", str(ipaddress.ip_address(host))),)}
        except ValueError:
            return {"subjectAltName": (("DNS", host),)}

    def read(self, size: int = 1024, buffer: Any = None) -> Any:
        return self.recv(size) if buffer is None else self.recv_into(buffer, size)

    def write(self, data: Any) -> Any:
        return self.send(data)

    def pending(self) -> int:
        return len(self._open_link.unread)

    def _not_told(self) -> None:
        """The host does not say what was agreed on."""

    version = cipher = compression = selected_alpn_protocol = _not_told

    def unwrap(self) -> NoReturn:
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))


class SSLObject:
    """Only named by libraries: see `SSLContext.wrap_bio`."""


class MemoryBIO(SSLObject): ...


def create_default_context(purpose: Purpose = Purpose.SERVER_AUTH, **authorities: object) -> SSLContext:
    return SSLContext(PROTOCOL_TLS_CLIENT)


def _create_unverified_context(protocol: int = PROTOCOL_TLS, certfile: object = None, **options: object) -> SSLContext:
    if certfile:
        _refuse("present a TLS certificate of its own")
    return SSLContext()


def wrap_socket(sock: Any, keyfile: object = None, certfile: object = None, **options: object) -> SSLSocket:
    """Gone since Python 3.12, and still in many scripts."""
    return _create_unverified_context(certfile=certfile).wrap_socket(sock, bool(options.get("server_side")))


_create_default_https_context = create_default_context
_create_stdlib_context = _create_unverified_context
