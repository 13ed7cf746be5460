"""The one module that reaches past pyOpenSSL's API. The handshake and transfer tests guard it."""

from collections.abc import Iterator
from typing import Any

from OpenSSL import SSL
from OpenSSL._util import ffi, lib

_ONE_RECORD_PER_WRITE = 1  # SSL_MODE_ENABLE_PARTIAL_WRITE
_NO_AUTO_CHAIN = 8  # SSL_MODE_NO_AUTO_CHAIN

_NO_ISSUER = -2
"""As a depth: 0 still lets OpenSSL follow one issuer, and -1 stands for its default of 100."""

_PIECE = 64 * 1024
"""A connection's buffers never shrink, so they get no more than this at a time."""

_BATCH = 8 * _PIECE
_ROOM = 2 * _BATCH
"""More than a connection reads at a time, with all that can wait for the end of its handshake."""

# For all connections, since TLS runs in the reactor's thread alone. pyOpenSSL's own calls allocate
# and copy twice for each record, which takes longer than AES does.
_buffer: Any = ffi.new("char[]", _ROOM)
_view = memoryview(ffi.buffer(_buffer))

_accept = ffi.callback("int (*)(int, X509_STORE_CTX *)", lambda _ok, _store: 1)


def configure(context: SSL.Context, groups: bytes, signatures: bytes, verify: int) -> None:
    """pyOpenSSL cannot list groups, and its default lacks brainpool. Any certificate will pass."""
    handle = context._context
    if not (
        lib.SSL_CTX_set1_curves_list(handle, groups)
        and lib.SSL_CTX_set1_sigalgs_list(handle, signatures)
    ):
        raise RuntimeError("this OpenSSL lacks the groups or signatures that the TI uses")
    lib.SSL_CTX_set_verify(handle, verify, _accept)
    # OpenSSL would check each signature of whatever chain a stranger sends, in the reactor.
    context.set_verify_depth(_NO_ISSUER)
    context.clear_mode(_ONE_RECORD_PER_WRITE)
    context.set_mode(_NO_AUTO_CHAIN)


def shake(connection: SSL.Connection) -> None:
    """A bad chain that we let pass leaves errors behind, which OpenSSL 3 lays on the next read."""
    try:
        connection.do_handshake()
    finally:
        lib.ERR_clear_error()


def decrypt(connection: SSL.Connection, data: bytes) -> tuple[bytes, SSL.Error | None]:
    """All the text that there is with `data`, and what has ended TLS after it, if anything."""
    ssl, read, filled = connection._ssl, lib.SSL_read, 0
    source, size = ffi.from_buffer(data), len(data)
    for start in range(0, size or 1, _PIECE):
        piece = min(_PIECE, size - start)
        if piece and lib.BIO_write(connection._into_ssl, source + start, piece) != piece:
            raise MemoryError
        while (result := read(ssl, _buffer + filled, _ROOM - filled)) > 0:
            filled += result
        if lib.SSL_get_error(ssl, result) != lib.SSL_ERROR_WANT_READ:
            return bytes(_view[:filled]), _error(connection, result)
    return bytes(_view[:filled]), None


def encrypt(connection: SSL.Connection, text: bytes) -> Iterator[memoryview]:
    """The records. Each part is valid only until this module is next used. Raises `SSL.Error`."""
    ssl, source, size, filled = connection._ssl, ffi.from_buffer(text), len(text), 0
    for start in range(0, size, _PIECE):
        piece = min(_PIECE, size - start)
        if (result := lib.SSL_write(ssl, source + start, piece)) != piece:
            raise _error(connection, result)
        filled += max(0, lib.BIO_read(connection._from_ssl, _buffer + filled, _ROOM - filled))
        if filled >= _BATCH or start + piece == size:
            yield _view[:filled]
            filled = 0


def output(connection: SSL.Connection) -> bytes:
    """What TLS has to say of its own: a flight of the handshake, or an alert."""
    return bytes(_view[: max(0, lib.BIO_read(connection._from_ssl, _buffer, _ROOM))])


def renew_buffers(connection: SSL.Connection) -> None:
    """Give their memory back. They must be empty, as `decrypt` and `encrypt` leave them."""
    inward, outward = lib.BIO_new(lib.BIO_s_mem()), lib.BIO_new(lib.BIO_s_mem())
    if ffi.NULL in (inward, outward):
        raise MemoryError
    lib.SSL_set_bio(connection._ssl, inward, outward)  # frees the old ones, and owns these
    connection._into_ssl, connection._from_ssl = inward, outward


def _error(connection: SSL.Connection, result: int) -> SSL.Error:
    try:
        connection._raise_ssl_error(connection._ssl, result)
    except SSL.Error as error:
        return error.with_traceback(None)
    return SSL.Error("a write was cut short")
