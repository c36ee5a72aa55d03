import pytest

from fl.encoding import detect_encoding

TEXTS = {
    "ascii": "seed: 1\n",
    "a first letter that is not ascii": "一,b\n1,2\n3,4\n",
    "only the first letters are ascii": "# " + "实验室" * 50 + "\nseed: 1\n",
}


@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_is_decoded_with_or_without_a_byte_order_mark(text, encoding):
    content = text.encode(encoding)
    assert content.decode(detect_encoding(content, fallback="cp1252")) == text


@pytest.mark.parametrize("start", [b"\0", b"\0\0\0"])
def test_stray_zero_bytes_do_not_make_utf_16(start):
    assert detect_encoding(start + b"power,snr\n" + b"1,2\n" * 20) == "utf-8"


def test_the_caller_chooses_the_fallback():
    content = "café".encode("cp1252")
    assert detect_encoding(content, fallback="cp1252") == "cp1252"
    assert detect_encoding(content) == "utf-8"
