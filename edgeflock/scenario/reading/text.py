"""Turns a file into blocks of bytes, unpacked, and those into blocks of whole lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import IO, BinaryIO

import zstandard

from edgeflock.model.errors import InputError
from edgeflock.scenario import limits
from edgeflock.scenario.reading.files import Source

BLOCK_BYTES = 4 << 20
_FIRST_LINES_BYTES = 1 << 18

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, zstandard.ZstdError)
_ZSTD = rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"
_PACKED = re.compile(rb"\x1f\x8b|BZh|\xfd7zXZ|PK\x03\x04|" + _ZSTD)
_BESIDE_A_TABLE = re.compile(r"(?i)/$|(^|/)(__MACOSX/|\.|(readme|licen[cs]e|notice)[^/]*$)")
_ESCAPED = re.compile("[\udc80-\udcff]")
_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def _unpacker(file: BinaryIO, name: str) -> Iterator[bytes]:
    magic = file.read(10)
    file.seek(0)
    stream: IO[bytes] | io.BufferedIOBase = file
    if re.match(_ZSTD, magic):
        return _zstd(file)
    if magic.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=file)
    elif re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", magic):
        stream = bz2.BZ2File(file)
    elif magic.startswith(b"\xfd7zXZ"):
        stream = lzma.LZMAFile(file)  # noqa: SIM115
    elif magic.startswith(b"PK\3\4"):
        stream = _only_member(file, name)
    return iter(partial(stream.read, BLOCK_BYTES), b"")


def _only_member(file: BinaryIO, name: str) -> IO[bytes]:
    """The one table in a zip. A workbook is a zip too, and is given as it is."""
    archive = zipfile.ZipFile(file) if zipfile.is_zipfile(file) else None
    if archive is None or "[Content_Types].xml" in archive.namelist():
        file.seek(0)
        return file
    members = [each for each in archive.namelist() if not _BESIDE_A_TABLE.search(each)]
    if "content.xml" in members:
        raise InputError(f"{name}: it is an OpenDocument file. Save it as .xlsx or CSV.")
    if len(members) != 1:
        raise InputError(
            f"{name}: it is a zip of {len(members):,} files, {members[:5]}, and not of one. "
            "Unpack it, and name a file or a pattern."
        )
    try:
        return archive.open(members[0])
    except (RuntimeError, NotImplementedError):
        raise InputError(f"{name}: it is locked, or packed in a rare way. Unpack it.") from None


def unpacked(source: Source) -> Iterator[bytes]:
    """The content of a plain or a compressed file."""
    with source.open() as file:
        total = 0
        try:
            for block in _unpacker(file, source.name):
                limits.check_expansion(source.name, file.tell(), total := total + len(block))
                yield block
        except _DAMAGE as error:
            raise InputError(
                f"{source.name}: it is cut off or damaged ({error}). Fetch it again."
            ) from None


def small_content(source: Source) -> bytes | None:
    """All of a file that unpacks to less than a block; None for any other."""
    if source.size >= BLOCK_BYTES:
        return None
    if not _PACKED.match(stored := source.read()):
        return stored
    content = b""
    for block in unpacked(Source(source.name, stored)):
        if len(content := content + block) >= BLOCK_BYTES:
            return None
    return content


def first_bytes(source: Source) -> bytes:
    """The first block. Unpacking is far quicker than parsing, so a bomb is refused here."""
    blocks = unpacked(source)
    first = next(blocks, b"")
    for _ in islice(blocks, 2 * limits.ANY_EXPANSION_BYTES // BLOCK_BYTES):
        pass
    return first


def first_lines(source: Source, count: int, encoding: str | None) -> list[str]:
    """The first `count` lines, or as many of them as are near the start."""
    head = next(unpacked(source), b"")[:_FIRST_LINES_BYTES]
    text = head.decode(marked_encoding(head) or encoding or "utf-8", "replace").lstrip("\ufeff")
    lines = re.split(r"\r\n?|\n", text, maxsplit=count)
    return lines[:count] if len(head) < _FIRST_LINES_BYTES else lines[:-1]


def estimated_lines(sources: Sequence[Source]) -> float:
    """About how many lines the files have in all, going by the start of the first."""
    with sources[0].open() as file:
        lines = next(_unpacker(file, sources[0].name), b"").count(b"\n")
        return lines / max(file.tell(), 1) * sum(source.size for source in sources)


def _zstd(file: BinaryIO) -> Iterator[bytes]:
    # The library's stream reader takes a cut-off file for a whole one. This decoder tells, but
    # has no bound on its output, and so is fed little at a time.
    decoder = zstandard.ZstdDecompressor()
    frame, block = decoder.decompressobj(), bytearray()
    for piece in iter(partial(file.read, 256), b""):
        while piece:
            frame = decoder.decompressobj() if frame.eof else frame
            block += frame.decompress(piece)
            piece = frame.unused_data if frame.eof else b""
        while len(block) >= BLOCK_BYTES:
            yield bytes(block[:BLOCK_BYTES])
            del block[:BLOCK_BYTES]
    if not frame.eof:
        raise EOFError("the last frame has no end")
    yield bytes(block)


def whole(source: Source) -> bytes:
    content = bytearray()
    for block in unpacked(source):
        content += block
        limits.at_most(limits.WHOLE_FILE_BYTES, len(content), "bytes", source.name, "Use CSV.")
    return bytes(content)


def marked_encoding(head: bytes) -> str | None:
    """What a byte-order mark, or the zero bytes of UTF-16, say."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    wide = {"utf-16-le": rb"([\t-~]\0){4}", "utf-16-be": rb"(\0[\t-~]){4}"}
    return next((name for name, pattern in wide.items() if re.match(pattern, head)), None)


class Decoder:
    """Reads UTF-8 unless told or shown otherwise, and bytes that are not UTF-8 as Windows-1252."""

    def __init__(self, head: bytes, encoding: str | None = None) -> None:
        encoding = marked_encoding(head) or encoding
        errors = "strict" if encoding else "surrogateescape"
        self._decoder = codecs.getincrementaldecoder(encoding or "utf-8")(errors)
        self.line = 1
        """The number of the next line."""
        self.guessed_at: int | None = None
        """The first line that was not UTF-8."""
        self._rest = ""

    def lines(self, block: bytes, final: bool = False) -> str:
        """The lines that `block` completes, each ended by a line feed."""
        text = self._rest + self._decoder.decode(block, final)
        # A carriage return at the very end may be half of a pair.
        end = len(text) if final else max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
        text, self._rest = text[:end], text[end:]
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        if not text.isascii():
            if stray := _ESCAPED.search(text):
                self.guessed_at = self.guessed_at or self.line + text.count("\n", 0, stray.start())
                text = _ESCAPED.sub(lambda byte: _WESTERN[ord(byte[0])], text)
            text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
        text += "\n" if text and not text.endswith("\n") else ""
        self.line += text.count("\n")
        return text

    @property
    def unfinished(self) -> int:
        """The length of the line that has not ended yet."""
        return len(self._rest)


def decode(content: bytes, encoding: str | None = None) -> str:
    """All of a small file. It raises UnicodeError if the file is not in the encoding it claims."""
    return Decoder(content, encoding).lines(content, final=True)
