"""Reading the bytes of a file, unpacking them, and decoding them as text.

The content tells the kind of compression and the encoding, whatever the file's name.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from upsell_mdp.errors import InputError, warn
from upsell_mdp.files import PathLike

ZIP = b"PK\x03\x04"

_GZIP = b"\x1f\x8b"
_STREAMS = {rb"BZh\d(1AY&SY|\x17rE8P)": bz2.BZ2Decompressor, rb"\xfd7zXZ\0": lzma.LZMADecompressor}
_TAR = rb"(?s)(?=.{,256}\0).{257}ustar[\0 ]"
_UNKNOWN = {b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}
_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet")
_LAYERS = 3  # as in a zip archive in a tar archive in a gzip file
_BLOCK = 1 << 16  # bytes that a decompressor gets at a time
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)

_MARKS = {  # UTF-32 comes first, because its mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_CONTROLS = re.compile(rb"[\0-\x08\x0e-\x19]")
_SAMPLE = 65_536  # bytes that suffice to tell an encoding
_EVIDENCE = 40  # bytes beyond ASCII, without which a detector's guess is a toss of a coin
_ADVICE = "Save it as UTF-8, or name its encoding with --encoding (such as cp1252 or shift_jis)."


def read_text(path: PathLike, max_bytes: int, encoding: str | None = None) -> str:
    """The text of a file, which may be compressed, with plain line ends. See `as_utf8`."""
    return as_utf8(read_bytes(path, max_bytes, []), path, encoding).decode()


def read_bytes(path: PathLike, max_bytes: int, notes: list[str]) -> bytes:
    """The content of a file, unpacked if it is a gzip, bzip2, xz, zip or tar file.

    Args:
        path: The file.
        max_bytes: The most that it may hold, before and after unpacking.
        notes: Gains a sentence that says which member of an archive was read.

    Raises:
        InputError: If the file is absent, damaged or too large, or holds several tables.
    """
    file, too_large = Path(path), f"larger than the limit of {max_bytes / 1e6:g} MB."
    if file.is_dir():
        raise InputError(f"{path}: is a folder. Give a file name.")
    try:
        size = file.stat().st_size  # which is 0 for a pipe
        with file.open("rb") as stream:
            data = _at_most(stream, max_bytes, size)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except OverflowError:
        raise InputError(f"{path}: is {too_large}") from None
    try:
        for _ in range(_LAYERS):
            data = _unpacked(data, path, max_bytes, notes)
    except OverflowError:
        raise InputError(f"{path}: unpacked, it is {too_large}") from None
    except (*_DAMAGE, RuntimeError) as error:  # a password, or an unknown method, is the latter
        cause = re.sub(r"<ZipInfo.*>", "it", str(error))
        raise InputError(f"{path}: is compressed, and cannot be unpacked: {cause}.") from None
    return data


def _at_most(stream: Any, max_bytes: int, declared: int = 0) -> bytes:
    """All that a stream holds, or an `OverflowError`. One that is `declared` too long is unread."""
    pieces: list[bytes] = []
    size = 0
    while max(size, declared) <= max_bytes:
        # A read reserves all that it asks for, so it does not ask for the whole limit.
        piece = stream.read(max(declared - size, 2**20))
        if not piece:
            return b"".join(pieces)
        pieces.append(piece)
        size += len(piece)
    raise OverflowError


def _unpacked(data: bytes, path: PathLike, max_bytes: int, notes: list[str]) -> bytes:
    """`data` without its outermost packing, if it has any. A workbook stays as it is."""
    source = io.BytesIO(data)
    for start, kind in _UNKNOWN.items():
        if data.startswith(start):
            raise InputError(f"{path}: is a {kind} file. Unpack it, or use gzip, xz or zip.")
    if data.startswith(_GZIP):
        return _at_most(gzip.open(source), max_bytes)
    for start, decompressor in _STREAMS.items():
        if re.match(start, data):
            return _all_streams(decompressor, data, max_bytes)
    if re.match(_TAR, data):
        tar = tarfile.TarFile(fileobj=source)
        member = tar.getmember(_member((each.name for each in tar if each.isfile()), path, notes))
        return _at_most(tar.extractfile(member), max_bytes, member.size)
    if data.startswith(ZIP) and zipfile.is_zipfile(source):
        archive = zipfile.ZipFile(source)
        if _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
            name = _member(archive.namelist(), path, notes)
            return _at_most(archive.open(name), max_bytes, archive.getinfo(name).file_size)
    return data


def _all_streams(decompressor: Callable[[], Any], data: bytes, max_bytes: int) -> bytes:
    """The content of every stream in a bzip2 or xz file. Zeros between streams are padding.

    `bz2.open` and `lzma.open` stop without an error at padding, or at a damaged later stream.
    """
    content, stream = io.BytesIO(), decompressor()
    for start in range(0, len(data), _BLOCK):
        block = data[start : start + _BLOCK]
        while block := block.lstrip(b"\0") if stream.eof else block:
            if stream.eof:
                stream = decompressor()
            content.write(stream.decompress(block, max_bytes + 1 - content.tell()))
            if content.tell() > max_bytes:
                raise OverflowError
            block = stream.unused_data
    if not stream.eof:
        raise EOFError("it is cut short")
    return content.getvalue()


def _member(members: Iterable[str], path: PathLike, notes: list[str]) -> str:
    """The one file of an archive, or the one that is named like a table."""
    names = [name for name in members if not re.search(r"(^|/)(\.[^/]*$|__MACOSX/)|/$", name)]
    if not names:
        raise InputError(f"{path}: is an archive with no file in it.")
    if "header.npy" in names:
        raise InputError(f"{path}: is a saved solution. Give a problem file, or use `decide`.")
    table, *rivals = [name for name in names if name.lower().endswith(_TABLES)] or names
    if rivals:
        raise InputError(
            f'{path}: has {len(rivals) + 1} files, such as "{table}" and "{rivals[0]}". '
            "Unpack it, and name the one to read."
        )
    names.remove(table)
    others = ', and not "{}"'.format('", "'.join(names[:5])) if names else ""
    notes.append(f'File in the archive: "{table}"{others}.')
    return table


def as_utf8(data: bytes, source: object, encoding: str | None = None) -> bytes:
    """UTF-8 with plain line ends, and with empty lines for those of a Markdown fence around it.

    `encoding` is for files that neither have a byte-order mark nor are UTF-8, so that one option
    can serve all the files of a command. Without it, their code page is guessed, with a warning.
    """
    try:
        "".encode(encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise InputError(f'--encoding "{encoding}" is not known. Try cp1252 or utf-16.') from None
    if not data.isascii() or _CONTROLS.search(data, 0, _SAMPLE):
        data = _characters(data, source, encoding).lstrip("\ufeff").encode()
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(f"{source}: line {line} has a NUL character, so it is not plain text.")
    fenced = re.fullmatch(rb"(?s)(\s*+)```[^\n]*+(.*\n)```\s*+", data)
    return fenced.expand(rb"\1\2") if fenced else data


def _characters(data: bytes, source: object, encoding: str | None) -> str:
    head = data[:_SAMPLE]
    evident = _evident_encoding(head)
    may_guess = not (evident or encoding)
    if may_guess and len(_CONTROLS.findall(head)) > 2 + len(head) / 100:
        raise InputError(f"{source}: is not a text file.")
    for name in evident or "utf-8", evident or encoding or "utf-8":
        try:
            return data.decode(name)
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(name, "replace").count("\n") + 1
    if may_guess:
        with suppress(UnicodeDecodeError, LookupError):
            return _guess(data, source)
    raise InputError(f"{source}: line {line} is not valid {name.upper()} text. {_ADVICE}")


def _evident_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark names, or a wide one that gives mostly Latin letters."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    for name in _WIDE:
        text = head[:1024].decode(name, "replace")
        if 2 * len(re.findall("[\1-\xff]", text)) > len(text):
            return name
    return None


def _guess(data: bytes, source: object) -> str:
    """The text in its likeliest code page, or a `LookupError` if the evidence is too thin."""
    start = max(len(data) - len(data.lstrip(bytes(range(128)))) - 40, 0)
    words = re.findall(rb"[A-Za-z]{0,40}[\x80-\xff][A-~\x80-\xff]*", data[start : start + _SAMPLE])
    encoding = _code_page(b" ".join(words))
    text, example = data.decode(encoding), words[0].decode(encoding, "replace")[:40]
    warn(
        f'{source}: is not UTF-8, and was read as {encoding}, which gives "{example}". '
        "If that is wrong, save it as UTF-8 or name its encoding with --encoding."
    )
    return text


def _code_page(words: bytes) -> str:
    """The encoding of some words that are not ASCII, or a `LookupError`."""
    strays = words.decode(errors="replace").count("\ufffd")
    foreign = len(re.findall(rb"[\x80-\xff]", words))
    if 2 * strays < foreign or re.search(rb"[A-Za-z]\xc3[\x80-\xbf]", words):
        raise LookupError  # partly UTF-8, so that any one encoding would garble some of it
    if not re.search(r"\ufffd|[^\0-\x7f\xa0]{4}", words.decode("cp1252", "replace")):
        return "cp1252"  # accents and signs in ones and twos, which detectors misjudge
    if foreign >= _EVIDENCE:
        from charset_normalizer import from_bytes

        for match in from_bytes(words):
            if not match.encoding.startswith("utf"):
                return match.encoding
    raise LookupError
