"""A body of known length, read past h11, which would copy each byte three times."""

import h11

from kimfd.net.stream import Stream


class SizedBody:
    """Made once h11 has given the header. That `h11.Connection` then reads nothing more."""

    def __init__(self, http: h11.Connection, stream: Stream, length: int) -> None:
        self.left = length
        self._stream = stream
        stream.unread(http.trailing_data[0])

    def take(self, data: bytes) -> bytes:
        """The body's part of what has been read. The rest goes back to the stream."""
        if len(data) > self.left:
            self._stream.unread(data[self.left :])
            data = data[: self.left]
        self.left -= len(data)
        return data
