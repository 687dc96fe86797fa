"""Undoes a Content-Encoding for the client, since some origins compress without being asked."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any

import zstandard

from edgeflock.model.errors import RunError

_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "gzip": lambda: zlib.decompressobj(16 + zlib.MAX_WBITS),
    "deflate": zlib.decompressobj,
    "zstd": lambda: zstandard.ZstdDecompressor().decompressobj(),
}
# A small piece at a time, since each may grow a thousandfold or more.
_PIECE = 1 << 12


class Decoder:
    """Takes a body as it was sent, and gives `write` the content. It may raise `RunError`."""

    def __init__(
        self, url: str, headers: Mapping[str, str], write: Callable[[bytes], object]
    ) -> None:
        self._url, self._write = url, write
        self._coding = headers.get("Content-Encoding", "identity").lower().removeprefix("x-")
        self._stream: Any = None
        if self._coding not in ("identity", "", *_DECOMPRESSORS):
            raise RunError(
                f"{url}: the origin compressed it as {self._coding!r}, which this client cannot "
                "undo. Use `edgeflock login` and `curl --compressed`."
            )

    def write(self, chunk: bytes) -> None:
        if self._coding not in _DECOMPRESSORS:
            self._write(chunk)
            return
        for at in range(0, len(chunk), _PIECE):
            piece = chunk[at : at + _PIECE]
            while piece:
                # A body may be several compressed streams, one after another.
                if self._stream is None or self._stream.eof:
                    self._stream = _DECOMPRESSORS[self._coding]()
                try:
                    self._write(self._stream.decompress(piece))
                except (zlib.error, zstandard.ZstdError):
                    raise self._damaged() from None
                piece = self._stream.unused_data if self._stream.eof else b""

    def finish(self) -> None:
        if self._stream is not None and not self._stream.eof:
            raise self._damaged()

    def _damaged(self) -> RunError:
        return RunError(f"{self._url}: the body is not valid {self._coding}. Check the origin.")
