import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamion.formats.names import station_name


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("ALGO00CAN0", "ALGO"),
        ("ALGO00CAN_R_20200010000_01D_30S_MO.crx.gz", "ALGO"),
        ("ALGO01CAN0", "ALGO01CAN"),
        ("bjfs0010.20o.gz", "BJFS"),
        ("my base", "MY_BASE"),
        ("../../etc", "ETC"),
        ("=SUM(A1)", "SUM_A1"),
        ("+/#", "UNNAMED"),
        ("São José", "SAO_JOSE"),
        ("Sa\u0303o Jose\u0301", "SAO_JOSE"),
    ],
)
def test_names(text, name):
    assert station_name(text) == name


def test_names_in_other_scripts_stay_apart():
    assert len(set(map(station_name, ["北京", "上海", "Обнинск 1", "Иркутск 1", "1"]))) == 5


@given(st.text())
def test_any_text_gives_a_name_that_is_safe_everywhere(text):
    assert re.fullmatch(r"[A-Z0-9][A-Z0-9_-]{0,47}", station_name(text))


def test_a_shortened_name_is_its_own_name():
    assert station_name("A" * 47 + " B") == station_name("A" * 47 + "_") == "A" * 47
