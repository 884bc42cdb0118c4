"""Bytes become the text that was written, whichever of the usual encodings it was written in."""

import numpy as np
import pytest

import jdiff
from jdiff.io.unpack import as_utf8

ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-16-le", "utf-16-be", "cp1252", "latin-1")


def table(name, rows):
    values = np.random.default_rng(rows).normal(size=rows).round(3)
    return f"t,{name}\n" + "".join(f"{t},{value}\n" for t, value in enumerate(values)), values


@pytest.mark.parametrize("rows", [5, 3000])
@pytest.mark.parametrize("name", ["x", "°C", "µm", "Größe"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_names_and_values_survive(tmp_path, encoding, name, rows):
    text, values = table(name, rows)
    # Only an even number of bytes can be mistaken for UTF-16, so both lengths are tried.
    for ending in ("", "\n"):
        (tmp_path / "data").write_bytes((text + ending).encode(encoding))
        data = jdiff.read(tmp_path / "data")
        assert data.source.value == name
        np.testing.assert_array_equal(data.values, values)


@pytest.mark.parametrize("rows", [10_000, 1_200_000])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_lone_sign_near_the_end(encoding, rows):
    text = "t,x\n" + "10,1.2345\n" * rows + "# in €\n11,2\n"
    assert as_utf8(text.encode(encoding), None) == (text.encode(), encoding)


def test_a_byte_that_cp1252_lacks_is_latin_1():
    text = table("x\x81", 50)[0]
    assert as_utf8(text.encode("latin-1"), None) == (text.encode(), "iso8859-1")


def test_another_code_page_is_never_guessed_but_can_be_named(tmp_path):
    text, values = table("Уровень", 50)
    (tmp_path / "data").write_bytes(text.encode("cp1251"))
    guessed = jdiff.read(tmp_path / "data")
    assert guessed.source.notes[0].startswith("cp1252")
    np.testing.assert_array_equal(guessed.values, values)
    assert jdiff.read(tmp_path / "data", encoding="cp1251").source.value == "Уровень"


@pytest.mark.parametrize("encoding", ["utf-8", "ascii", "no such encoding"])
def test_a_wrong_encoding_is_named_in_the_error(encoding):
    with pytest.raises(jdiff.DataError, match=f"not text in {encoding}.*--encoding"):
        as_utf8(table("°C", 5)[0].encode("cp1252"), encoding)


def test_random_bytes_are_refused():
    with pytest.raises(jdiff.DataError, match="binary format"):
        as_utf8(np.random.default_rng(0).bytes(10_000), None)


def test_a_short_column_of_short_numbers_in_utf_8():
    raw = "°C\n0.5\n0.8\n0.9\n0.2\n0.3\n0.8\n0.8\n0.7\n".encode()
    assert as_utf8(raw, None)[0] == raw


def test_a_tiny_file_may_end_as_under_dos():
    assert as_utf8(b"t,x\r\n1,2\r\n\x1a", None)[0] == b"t,x\n1,2\n"
