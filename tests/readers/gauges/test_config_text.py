import pytest

from primer_ray.config import load_config
from primer_ray.errors import InputError


def test_a_config_may_have_no_break_spaces_and_comments_in_a_code_page(write):
    text = "output:\xa0out\nsources:\n\xa0\xa0g: {path: g.csv, missing: -1}"
    config = load_config(write(text.encode() + "  # Zürich\n".encode("cp1252"), "primer.yaml"))
    assert config.sources["g"].missing == ["-1"]


def test_a_path_in_a_code_page_is_refused(write):
    with pytest.raises(InputError, match="line 2: not UTF-8"):
        load_config(write("output: out\nsources: {g: {path: Zürich.csv}}\n".encode("cp1252"), "primer.yaml"))
