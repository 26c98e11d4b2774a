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
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from upsell_mdp.errors import InputError, warn
from upsell_mdp.files import PathLike

ZIP = b"PK\x03\x04"

_STREAMS: dict[bytes, Callable[[bytes], Iterator[bytes]]] = {
    rb"\x1f\x8b": lambda data: _blocks(gzip.open, io.BytesIO(data)),
    rb"BZh\d(1AY&SY|\x17rE8P)": lambda data: _all_streams(bz2.BZ2Decompressor, data),
    rb"\xfd7zXZ\0": lambda data: _all_streams(lzma.LZMADecompressor, data),
}
_UNKNOWN = {b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}
_TABLES = {".csv", ".tsv", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet"}
_LAYERS = 3  # as in a zip archive in a tar archive in a gzip file
_BLOCK = 1 << 16  # so that the limit on size is checked as a file unpacks
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)

_MARKS = {  # UTF-32 comes first, because its mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WIDE = {  # how mostly ASCII text looks in these encodings when it has no mark
    "utf-32-le": rb"[^\0]\0\0\0",
    "utf-32-be": rb"\0\0\0[^\0]",
    "utf-16-le": rb"[^\0]\0",
    "utf-16-be": rb"\0[^\0]",
}
_CONTROLS = re.compile(rb"[\0-\x08\x0e-\x19]")
_SAMPLE = 65_536  # bytes that suffice to tell an encoding
_EVIDENCE = 40  # bytes beyond ASCII, without which a detector's guess is a toss of a coin
_ADVICE = "Save it as UTF-8, or name its encoding with --encoding (such as cp1252 or shift_jis)."


def read_text(path: PathLike, max_bytes: int, encoding: str | None = None) -> str:
    """The text of a file, which may be compressed, with plain line ends. See `decode`."""
    return decode(unpacked(read_bytes(path, max_bytes), path, max_bytes)[0], path, encoding)


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """The content of a file. One that is too large is refused unread."""
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"{path}: is a folder. Give a file name.")
        if file.stat().st_size <= max_bytes:
            with file.open("rb") as stream:
                data = stream.read(-1 if file.is_file() else max_bytes + 1)  # a pipe has no size
            if len(data) <= max_bytes:
                return data
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    raise InputError(f"{path}: is larger than the limit of {max_bytes / 1e6:g} MB.")


class _Packed(NamedTuple):
    """Content that is yet to be unpacked, and the size that its archive declares, if any."""

    blocks: Iterator[bytes]
    size: int = 0


def unpacked(data: bytes, path: PathLike, max_bytes: int) -> tuple[bytes, list[str]]:
    """The content of a gzip, bzip2, xz, zip or tar file, or else `data` itself.

    Returns:
        The content, and sentences that say which member of an archive it is.

    Raises:
        InputError: If the file is damaged, has several tables, or unpacks to over `max_bytes`.
    """
    notes: list[str] = []
    for _ in range(_LAYERS):
        try:
            if (packed := _packed(data, path, notes)) is None:
                break
            content = io.BytesIO()
            for block in packed.blocks if packed.size <= max_bytes else ():
                content.write(block)
                if content.tell() > max_bytes:
                    break
        except (*_DAMAGE, RuntimeError) as error:  # a password, or an unknown method, is the latter
            cause = re.sub(r"<ZipInfo.*>", "it", str(error))
            raise InputError(f"{path}: is compressed, and cannot be unpacked: {cause}.") from None
        if max(packed.size, len(data := content.getvalue())) > max_bytes:
            limit = f"the limit of {max_bytes / 1e6:g} MB"
            raise InputError(f"{path}: unpacked, it is larger than {limit}.")
    return data, notes


def _blocks(opener: Callable[[Any], Any], source: Any) -> Iterator[bytes]:
    with opener(source) as stream:
        while block := stream.read(_BLOCK):
            yield block


def _all_streams(decompressor: Callable[[], Any], data: bytes) -> Iterator[bytes]:
    """The content of every stream in a bzip2 or xz file. Zeros between streams are padding.

    `bz2.open` and `lzma.open` stop without an error at padding, or at a damaged later stream.
    """
    source, filled = io.BytesIO(data), re.compile(rb"[^\0]")
    while start := filled.search(data, source.tell()):
        source.seek(start.start())
        stream = decompressor()
        while not stream.eof:
            chunk = source.read(_BLOCK) if stream.needs_input else b""
            if stream.needs_input and not chunk:
                raise EOFError("it is cut short")
            yield stream.decompress(chunk, _BLOCK)
        source.seek(-len(stream.unused_data), io.SEEK_CUR)


def _packed(data: bytes, path: PathLike, notes: list[str]) -> _Packed | None:
    for start, blocks in _STREAMS.items():
        if re.match(start, data):
            return _Packed(blocks(data))
    for start, kind in _UNKNOWN.items():
        if data.startswith(start):
            raise InputError(f"{path}: is a {kind} file. Unpack it, or use gzip, xz or zip.")
    if data[257:262] == b"ustar" and data[262:263] in b"\0 " and b"\0" in data[:257]:
        tar = tarfile.TarFile(fileobj=io.BytesIO(data))
        files = {f.name: _Packed(_blocks(tar.extractfile, f), f.size) for f in tar if f.isfile()}
        return _member(files, path, notes)
    if data.startswith(ZIP) and zipfile.is_zipfile(io.BytesIO(data)):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
            files = {
                each.filename: _Packed(_blocks(archive.open, each), each.file_size)
                for each in archive.infolist()
                if not each.is_dir()
            }
            return _member(files, path, notes)
    return None


def _member(members: Mapping[str, _Packed], path: PathLike, notes: list[str]) -> _Packed:
    """The one file of an archive, or the one that is named like a table."""
    names = [name for name in members if not re.search(r"(^|/)(\.[^/]*$|__MACOSX/)", name)]
    tables = [name for name in names if PurePosixPath(name).suffix.lower() in _TABLES] or names
    if not tables:
        raise InputError(f"{path}: is an archive with no file in it.")
    if "header.npy" in names:
        raise InputError(f"{path}: is a saved solution. Give a problem file, or use `decide`.")
    if len(tables) > 1:
        raise InputError(
            f'{path}: has {len(tables)} files, such as "{tables[0]}" and "{tables[1]}". '
            "Unpack it, and name the one to read."
        )
    others = ", ".join([f'"{name}"' for name in names if name not in tables][:5])
    notes.append(f'File in the archive: "{tables[0]}"{f", and not {others}" if others else ""}.')
    return members[tables[0]]


def decode(data: bytes, source: object, encoding: str | None = None) -> str:
    """Text with plain line ends.

    `encoding` is for files that neither have a byte-order mark nor are UTF-8, so that one option
    can serve all the files of a command. Without it, their code page is guessed, with a warning.
    """
    try:
        "".encode(encoding or "utf-8")
    except (LookupError, UnicodeError):
        raise InputError(f'--encoding "{encoding}" is not known. Try cp1252 or utf-16.') from None
    text = _characters(data, source, encoding)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise InputError(f"{source}: line {line} has a NUL character, so it is not plain text.")
    return _unfenced(text.lstrip("\ufeff"))


def _unfenced(text: str) -> str:
    """Without the lines of a Markdown code fence around it, which stay as empty ones."""
    opening = re.match(r"\s*```.*", text)
    if opening and (body := text[opening.end() :].rstrip()).endswith("\n```"):
        return "\n" * opening[0].count("\n") + body.removesuffix("```")
    return text


def _characters(data: bytes, source: object, encoding: str | None) -> str:
    head = data[:_SAMPLE]
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    evident = marked or _wide_encoding(head)
    if not (evident or encoding) and len(_CONTROLS.findall(head)) > 2 + len(head) / 100:
        raise InputError(f"{source}: is not a text file.")
    for name in [evident] if evident else ["utf-8", encoding or "utf-8"]:
        try:
            return data.decode(name)
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(name, "replace").count("\n") + 1
    if not (evident or encoding) and (text := _guess(data, source)):
        return text
    raise InputError(f"{source}: line {line} is not valid {name.upper()} text. {_ADVICE}")


def _wide_encoding(head: bytes) -> str | None:
    for name, pattern in _WIDE.items():
        width = 4 if "32" in name else 2
        units = [head[at : at + width] for at in range(0, min(len(head), 1024), width)]
        if 2 * sum(bool(re.fullmatch(pattern, unit)) for unit in units) > len(units):
            return name
    return None


def _guess(data: bytes, source: object) -> str:
    """The text in its likeliest code page, or nothing if the evidence is too thin."""
    start = max(len(data) - len(data.lstrip(bytes(range(128)))) - 40, 0)
    words = re.findall(rb"[A-Za-z]{0,40}[\x80-\xff][A-~\x80-\xff]*", data[start : start + _SAMPLE])
    if not (encoding := _code_page(b" ".join(words))):
        return ""
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        return ""
    example = words[0].decode(encoding, "replace")[:40]
    warn(
        f'{source}: is not UTF-8, and was read as {encoding}, which gives "{example}". '
        "If that is wrong, save it as UTF-8 or name its encoding with --encoding."
    )
    return text


def _code_page(words: bytes) -> str | None:
    """The encoding of some words that are not ASCII."""
    strays = words.decode(errors="replace").count("\ufffd")
    foreign = sum(byte > 127 for byte in words)
    if 2 * strays < foreign or re.search(rb"[A-Za-z]\xc3[\x80-\xbf]", words):
        return None  # partly UTF-8, so that any one encoding would garble some of it
    western = words.decode("cp1252", "replace")
    if "\ufffd" not in western and not re.search(r"[^\0-\x7f\xa0]{4}", western):
        return "cp1252"  # accents and signs in ones and twos, which detectors misjudge
    if foreign < _EVIDENCE:
        return None

    from charset_normalizer import from_bytes

    matches = (match.encoding for match in from_bytes(words))
    return next((name for name in matches if not name.startswith("utf")), None)
