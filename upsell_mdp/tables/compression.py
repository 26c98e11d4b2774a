"""Unpacking a compressed file. Its content tells the kind, whatever its name."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from upsell_mdp.errors import InputError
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
