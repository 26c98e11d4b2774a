"""Unpacking a compressed file. Its content tells the kind, whatever its name."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

from upsell_mdp.errors import InputError
from upsell_mdp.files.atomic import PathLike

ZIP = b"PK\x03\x04"

_STREAMS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_UNKNOWN = {b"\x28\xb5\x2f\xfd": "Zstandard", b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR"}
_WORKBOOK_PARTS = {"[Content_Types].xml", "content.xml"}
_TABLES = {".csv", ".tsv", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet"}
_LAYERS = 3
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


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
            if (opener := _opener(data, path, notes)) is None:
                break
            with opener() as stream:
                data = b"".join(_blocks(stream, max_bytes))
        except (*_DAMAGE, RuntimeError) as error:  # a password, or an unknown method, is the latter
            cause = re.sub(r"<ZipInfo.*>", "it", str(error))
            raise InputError(f"{path}: is compressed, and cannot be unpacked: {cause}.") from None
        if len(data) > max_bytes:
            limit = f"the limit of {max_bytes / 1e6:g} MB"
            raise InputError(f"{path}: unpacked, it is larger than {limit}.")
    return data, notes


def _blocks(stream: IO[bytes], max_bytes: int) -> list[bytes]:
    """The stream up to just past `max_bytes`. One large read would reserve that much memory."""
    blocks, size = [], 0
    while size <= max_bytes and (block := stream.read(1 << 22)):
        blocks.append(block)
        size += len(block)
    return blocks


def _opener(data: bytes, path: PathLike, notes: list[str]) -> Callable[[], Any] | None:
    for start, opener in _STREAMS.items():
        if re.match(start, data):
            return partial(opener, io.BytesIO(data))
    for start, kind in _UNKNOWN.items():
        if data.startswith(start):
            raise InputError(f"{path}: is a {kind} file. Unpack it, or use gzip, xz or zip.")
    if data[257:262] == b"ustar" and data[262:263] in b"\0 " and b"\0" in data[:257]:
        tar = tarfile.TarFile(fileobj=io.BytesIO(data))
        files = {each.name: partial(tar.extractfile, each) for each in tar if each.isfile()}
        return _member(files, path, notes)
    if data.startswith(ZIP) and zipfile.is_zipfile(io.BytesIO(data)):
        names = (archive := zipfile.ZipFile(io.BytesIO(data))).namelist()
        if _WORKBOOK_PARTS.isdisjoint(names):
            return _member(
                {n: partial(archive.open, n) for n in names if n[-1] != "/"}, path, notes
            )
    return None


def _member(members: Mapping[str, Any], path: PathLike, notes: list[str]) -> Any:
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
