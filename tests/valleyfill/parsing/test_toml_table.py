import pytest

from valleyfill.model.errors import InputError
from valleyfill.parsing.toml_table import TomlTable


def test_a_large_limit_is_written_out():
    with pytest.raises(InputError, match=r"from 0 to 1000000\."):
        TomlTable.parse(b"price = -1", "fleet.toml", ["price"]).number("price", 0, 1e6)


@pytest.mark.parametrize("text", ["a = 1\nb = yes", "b = TRUE\r\n", "b = True # why\na = 1"])
def test_a_flag_in_other_words_gets_its_spelling(text):
    with pytest.raises(InputError, match="Write b = true"):
        TomlTable.parse(text.encode(), "file.toml", "ab")
