"""Reading the bytes of a file, and decoding them as text."""

import codecs
import re
import warnings
from pathlib import Path

from upsell_mdp.errors import InputError, UpsellWarning
from upsell_mdp.files.atomic import PathLike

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
_SAMPLE = 65_536
_ADVICE = "Save it as UTF-8, or name its encoding with --encoding (such as cp1252 or shift_jis)."


def read_text(path: PathLike, max_bytes: int, encoding: str | None = None) -> str:
    """The text of a file, with plain line ends. See `decode`."""
    return decode(read_bytes(path, max_bytes), path, encoding)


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


def decode(data: bytes, source: object, encoding: str | None = None) -> str:
    """Text with plain line ends.

    A byte-order mark decides the encoding, then `encoding`, then UTF-8. If none of them does, a
    code page is guessed, with a warning.
    """
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    stated = marked or encoding or _wide_encoding(data[:_SAMPLE])
    if not stated and len(_CONTROLS.findall(data, 0, _SAMPLE)) > 2 + min(len(data), _SAMPLE) / 100:
        raise InputError(f"{source}: is not a text file.")
    try:
        text = data.decode(stated or "utf-8")
    except UnicodeDecodeError as error:
        if stated or not (text := _guess(data, source)):
            line = data[: error.start].decode(stated or "utf-8", "replace").count("\n") + 1
            raise InputError(
                f"{source}: line {line} is not valid {stated or 'UTF-8'} text. {_ADVICE}"
            ) from None
    except (LookupError, UnicodeError):
        raise InputError(f'--encoding "{encoding}" is not known. Try cp1252 or utf-16.') from None
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise InputError(f"{source}: line {line} has a NUL character, so it is not plain text.")
    return text.lstrip("\ufeff")


def _wide_encoding(head: bytes) -> str | None:
    for name, pattern in _WIDE.items():
        width = 4 if "32" in name else 2
        units = [head[at : at + width] for at in range(0, min(len(head), 1024), width)]
        if 2 * sum(bool(re.fullmatch(pattern, unit)) for unit in units) > len(units):
            return name
    return None


def _guess(data: bytes, source: object) -> str:
    """The text in its likeliest code page, or nothing if there is none."""
    start = data.rfind(b"\n", 0, len(data) - len(data.lstrip(bytes(range(128))))) + 1
    lines = [line for line in data[start : start + 16 * _SAMPLE].splitlines() if not line.isascii()]
    if any(not line.decode(errors="replace").count("\ufffd") for line in lines):
        return ""  # partly UTF-8, so that any one encoding would garble some lines
    sample = b"\n".join(lines[:-1] or lines)[:_SAMPLE]
    encoding = "cp1252" if _looks_western(sample) else _detected(sample)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        return ""
    word = re.findall(r"\w*[^\0-\x7f]\w*", lines[0].decode(encoding or "utf-8", "replace"))[:1]
    warnings.warn(
        f'{source}: is not UTF-8, and was read as {encoding}, which gives "{"".join(word)}". '
        f"If that is wrong: {_ADVICE}",
        UpsellWarning,
        stacklevel=2,
    )
    return text


def _looks_western(sample: bytes) -> bool:
    """Whether accents and signs stand in ones and twos. Detectors misjudge such short evidence."""
    text = sample.decode("cp1252", "replace")
    return "\ufffd" not in text and not re.search(r"[\xc0-\xff]{4}|[^\0-\x7f\xa0]{4}", text)


def _detected(sample: bytes) -> str | None:
    from charset_normalizer import from_bytes

    matches = (match.encoding for match in from_bytes(sample))
    return next((name for name in matches if not name.startswith("utf")), None)
