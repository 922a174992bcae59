import pytest

from napari_microprep.io.text import read_text

TEXT = "size: 5 µm\nname: é\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_and_line_ending_gives_the_same_text(tmp_path, encoding, ending):
    (path := tmp_path / "a.txt").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize("text", ["µm", "°C,µm,Å\n1,2,3\n"])
def test_a_short_text_is_not_taken_for_another_script(tmp_path, text):
    (path := tmp_path / "a.csv").write_bytes(text.encode("cp1252"))
    assert read_text(path) == text


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"x" * 101, "too large"), (b"ab\0cdefgh", "not a text"), (b"\x81\x8d\x8f", "not a text")],
)
def test_what_is_not_a_small_text_is_refused_by_name(tmp_path, data, cause):
    (path := tmp_path / "a.txt").write_bytes(data)
    with pytest.raises(ValueError, match=f"a.txt.*{cause}"):
        read_text(path, limit=100)
