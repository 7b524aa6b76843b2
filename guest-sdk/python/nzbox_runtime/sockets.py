"""`socket` and `select` on the host's TCP, where the grants, the daemon's RPC, dry runs and canned replies are."""

import _socket
import errno
import itertools
import math
import os
import select
import time
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, TypeVar

from componentize_py_types import Err
from wit_world.imports import tcp

from . import unsupported
from .patch import assign, replace

T = TypeVar("T")

_READ_SIZE = 1 << 16
# The host takes only so much in one call.
_WRITE_SIZE = 1 << 20
_SERVICES = {"ftp": 21, "smtp": 25, "http": 80, "imap": 143, "https": 443, "submission": 587, "imaps": 993}
_LOOPBACK = "127.0.0.1"

# Far above the number of any open file.
_descriptors = itertools.count(1 << 20)


class Link:
    """A connection, and what has been read from it ahead of the script."""

    by_descriptor: "weakref.WeakValueDictionary[int, Link]" = weakref.WeakValueDictionary()

    def __init__(self) -> None:
        self.descriptor = next(_descriptors)
        self.connection: tcp.Connection | None = None
        self.address = ("", 0)
        self.unread = b""
        self.has_ended = False
        Link.by_descriptor[self.descriptor] = self

    def call(self, timeout: float | None, action: Callable[[tcp.Connection], T]) -> T:
        if self.connection is None:
            raise _error(errno.ENOTCONN)
        self.connection.set_timeout(_milliseconds(timeout))
        try:
            return action(self.connection)
        except Err as error:
            failure = _translate(error.value)
        raise failure

    def fill(self, timeout: float | None) -> None:
        if not self.unread and not self.has_ended:
            self.unread = self.call(timeout, lambda connection: connection.read(_READ_SIZE))
            self.has_ended = not self.unread

    def is_readable(self) -> bool:
        try:
            self.fill(0)
        except TimeoutError:
            return False
        except OSError:
            self.has_ended = True
        return True

    def close(self) -> None:
        # As the script ends, `weakref` may have dropped it already.
        if self.connection is not None and vars(self.connection)["finalizer"].alive:
            self.connection.__exit__(None, None, None)
        self.connection = None


def _error(code: int) -> OSError:
    return OSError(code, os.strerror(code))


def _milliseconds(timeout: float | None) -> int | None:
    return None if timeout is None else min(math.ceil(timeout * 1000), 2**32 - 1)


def _translate(error: tcp.Error) -> OSError:
    match error:
        case tcp.Error_Denied(text):
            return PermissionError(errno.EACCES, text)
        case tcp.Error_NameNotFound(text):
            return _socket.gaierror(_socket.EAI_NONAME, text)
        case tcp.Error_Refused(text):
            return ConnectionRefusedError(errno.ECONNREFUSED, text)
        case tcp.Error_TimedOut():
            return TimeoutError("timed out")
        case tcp.Error_Tls(text):
            from . import tls

            return tls.handshake_error(text)
        case tcp.Error_Io(text):
            return ConnectionResetError(errno.ECONNRESET, text)


def ascii_name(host: str | bytes | None) -> str:
    name = os.fsdecode(host or _LOOPBACK)
    return name if name.isascii() else name.encode("idna").decode()


class Socket:
    """Stands in for `_socket.socket`, which `socket.socket` builds on."""

    __slots__ = ("_family", "_link", "_options", "_timeout")

    def __init__(self, family: int = -1, type: int = -1, proto: int = -1, fileno: int | None = None) -> None:
        self._link: Link | None = None
        self._family = _socket.AF_INET if family == -1 else family
        self._timeout = _socket.getdefaulttimeout()
        self._options: dict[tuple[int, int], object] = {}
        if type not in (-1, _socket.SOCK_STREAM) or self._family not in (_socket.AF_INET, _socket.AF_INET6):
            raise OSError(errno.ENOTSUP, unsupported.warn("use any socket but TCP"))
        if fileno is not None:
            raise _error(errno.EBADF)
        self._link = Link()

    family = property(lambda self: self._family)
    type = property(lambda self: _socket.SOCK_STREAM)
    proto = property(lambda self: 0)
    timeout = property(lambda self: self._timeout)

    @property
    def _open_link(self) -> Link:
        if self._link is None:
            raise _error(errno.EBADF)
        return self._link

    def connect(self, address: tuple[Any, ...]) -> None:
        link, host, port = self._open_link, ascii_name(address[0]), address[1]
        if link.connection is not None:
            raise _error(errno.EISCONN)
        if not 0 <= port <= 65535:
            raise OverflowError("connect(): port must be 0-65535.")
        try:
            # The host cannot connect in the background, so a non-blocking socket waits here too.
            link.connection = tcp.Connection.open(host, port, _milliseconds(self._timeout or None))
        except Err as error:
            failure = _translate(error.value)
        else:
            link.address = host, port
            return
        raise failure

    def connect_ex(self, address: tuple[Any, ...]) -> int:
        try:
            self.connect(address)
        except _socket.gaierror:
            raise
        except OSError as error:
            return error.errno or errno.EAGAIN
        return 0

    def recv(self, size: int, flags: int = 0) -> bytes:
        link = self._open_link
        if size < 0:
            raise ValueError("negative buffersize in recv")
        if self._timeout == 0 or flags & _socket.MSG_DONTWAIT:
            if not link.is_readable():
                raise _error(errno.EAGAIN)
        elif size:
            link.fill(self._timeout)
        data = link.unread[:size]
        if not flags & _socket.MSG_PEEK:
            link.unread = link.unread[size:]
            while flags & _socket.MSG_WAITALL and len(data) < size and (more := self.recv(size - len(data))):
                data += more
        return data

    def recv_into(self, buffer: Any, nbytes: int = 0, flags: int = 0) -> int:
        view = memoryview(buffer).cast("B")
        data = self.recv(nbytes or len(view), flags)
        view[: len(data)] = data
        return len(data)

    def send(self, data: Any, flags: int = 0) -> int:
        piece = bytes(memoryview(data).cast("B")[:_WRITE_SIZE])
        self._open_link.call(self._timeout or None, lambda connection: connection.write(piece))
        return len(piece)

    def sendall(self, data: Any, flags: int = 0) -> None:
        rest = memoryview(data).cast("B")
        while rest:
            rest = rest[self.send(rest) :]

    def shutdown(self, how: int) -> None:
        if how == _socket.SHUT_WR:
            raise OSError(errno.ENOTSUP, unsupported.warn("close only its own half of a connection"))
        self._open_link.has_ended = True
        if how == _socket.SHUT_RDWR:
            self._open_link.close()

    def close(self) -> None:
        if self._link is not None:
            self._link.close()
        self._link = None

    def detach(self) -> int:
        descriptor, self._link = self.fileno(), None
        return descriptor

    def fileno(self) -> int:
        return -1 if self._link is None else self._link.descriptor

    def getpeername(self) -> tuple[str, int]:
        if self._open_link.connection is None:
            raise _error(errno.ENOTCONN)
        return self._open_link.address

    def getsockname(self) -> tuple[str, int]:
        return "0.0.0.0", 0

    def settimeout(self, timeout: float | None) -> None:
        if timeout is not None and timeout < 0:
            raise ValueError("Timeout value out of range")
        self._timeout = None if timeout is None else float(timeout)

    def gettimeout(self) -> float | None:
        return self._timeout

    def setblocking(self, blocks: bool) -> None:
        self._timeout = None if blocks else 0.0

    def getblocking(self) -> bool:
        return self._timeout != 0

    def setsockopt(self, level: int, option: int, value: object, length: int = 0) -> None:
        """Options tune a connection, and the host does that itself."""
        self._options[level, option] = value

    def getsockopt(self, level: int, option: int, length: int = 0) -> object:
        is_type = (level, option) == (_socket.SOL_SOCKET, _socket.SO_TYPE)
        return _socket.SOCK_STREAM if is_type else self._options.get((level, option), 0)

    def bind(self, *arguments: object) -> NoReturn:
        # No warning: urllib3 tries this as it is imported.
        raise PermissionError(errno.EACCES, unsupported.cannot("listen for connections, which asyncio needs too"))

    listen = _accept = bind


def getservbyname(name: str, protocol: str = "tcp") -> int:
    if name not in _SERVICES:
        raise _socket.gaierror(_socket.EAI_SERVICE, "Servname not supported for ai_socktype")
    return _SERVICES[name]


def getaddrinfo(host: Any, port: Any, family: int = 0, type: int = 0, proto: int = 0, flags: int = 0) -> list[Any]:
    """Leaves the name in the address. Grants go by name, and the host resolves it as it connects."""
    name, service = ascii_name(host), port.decode() if isinstance(port, bytes) else str(port or 0).strip()
    number = int(service) if service.isdigit() else getservbyname(service)
    family = family or (_socket.AF_INET6 if ":" in name else _socket.AF_INET)
    return [(family, type or _socket.SOCK_STREAM, proto or _socket.IPPROTO_TCP, "", (name, number))]


def gethostname() -> str:
    return "localhost"


def gethostbyname(host: str) -> str:
    return _LOOPBACK if host == "localhost" else host


def gethostbyname_ex(host: str) -> tuple[str, list[str], list[str]]:
    return host, [], [gethostbyname(host)]


def gethostbyaddr(address: str) -> NoReturn:
    raise _socket.herror(1, "Unknown host")


def _is_readable(source: Any) -> bool:
    link = Link.by_descriptor.get(source if isinstance(source, int) else source.fileno())
    # A file is always ready.
    return link is None or link.is_readable()


def _select(
    readers: Iterable[Any], writers: Iterable[Any], others: Iterable[Any], timeout: float | None = None
) -> tuple[list[Any], list[Any], list[Any]]:
    readers, writable = list(readers), list(writers)
    deadline = math.inf if timeout is None else time.monotonic() + timeout
    while True:
        readable = [reader for reader in readers if _is_readable(reader)]
        left = deadline - time.monotonic()
        if readable or writable or left <= 0:
            return readable, writable, []
        # The host can wait for only one connection at a time.
        time.sleep(min(left, 0.01))


def install() -> None:
    assign(_socket, socket=Socket, SocketType=Socket)
    replace(_socket, getaddrinfo, getservbyname, gethostname, gethostbyname, gethostbyname_ex, gethostbyaddr)
    replace(select, select=_select)
    # Libraries then fall back to `select`.
    del select.poll
