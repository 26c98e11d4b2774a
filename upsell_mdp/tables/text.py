"""Reading the bytes of a file, and decoding them as text."""

import codecs
import re
from pathlib import Path

from upsell_mdp.errors import InputError, warn
from upsell_mdp.files import PathLike
from upsell_mdp.tables.compression import unpacked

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
