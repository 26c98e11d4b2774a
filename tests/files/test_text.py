import warnings

import pytest

from upsell_mdp.errors import InputError, UpsellWarning
from upsell_mdp.tables.text import read_text

TEXT = 'name = "café"\nprice = "5 €"\n'


@pytest.fixture
def read(tmp_path):
    def read(data, encoding=None, max_bytes=10_000):
        (path := tmp_path / "shop.toml").write_bytes(data)
        return read_text(path, max_bytes, encoding)

    return read


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_unicode_is_read_without_a_warning(read, mark, encoding, line_end):
    with warnings.catch_warnings(action="error"):
        assert read((mark + TEXT.replace("\n", line_end)).encode(encoding)) == TEXT


@pytest.mark.parametrize("text", [TEXT, "é", "5 €", "Größe\n", "ação\n", "£5\n"])
def test_short_western_text_is_right_and_the_guess_is_announced(read, text):
    with pytest.warns(UpsellWarning, match="cp1252.*--encoding"):
        assert read(text.encode("cp1252")) == text


def test_another_code_page_is_detected(read):
    text = "\n".join(["название,1", "рубашка мужская,65", "ремень кожаный,20", "куртка зимняя,110"])
    with pytest.warns(UpsellWarning, match="название"):
        assert read(text.encode("cp1251")) == text


def test_a_stated_encoding_is_used_unless_the_file_is_unicode(read):
    with warnings.catch_warnings(action="error"):
        assert read("Łódź".encode("cp1250"), "cp1250") == "Łódź"
        assert read("Łódź".encode("utf-16"), "cp1250") == "Łódź"
        assert read("Łódź".encode(), "cp1250") == "Łódź"


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        ("café\n".encode() + b"caf\xe9\n", None, "line 2 is not valid UTF-8.*--encoding"),
        (b"name\n" + "ремень".encode("cp1251"), None, "line 2 .*--encoding"),
        (b"a\ncaf\xe9\n", "utf-8", "line 2 is not valid UTF-8"),
        (b"a", "klingon", '"klingon" is not known'),
        (bytes(range(256)) * 4, None, "is not a text file"),
        (b"price\n12\0\n", None, "line 2 has a NUL"),
        (b"a" * 10_001, None, "larger than the limit of 0.01 MB"),
    ],
    ids=["mixed", "too short to tell", "misnamed", "unknown", "binary", "nul", "large"],
)
def test_what_cannot_be_read_names_its_cause(read, data, encoding, message):
    with pytest.raises(InputError, match=message):
        read(data, encoding)


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent.toml", 100)
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path, 100)
