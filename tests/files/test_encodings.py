"""Encodings are detected or named. A wrong guess may misspell a name, but changes no number."""

import math
import subprocess
import sys
from contextlib import suppress

import pytest

from asyncmpc import ModelError, load_scenario
from asyncmpc.files import formats
from asyncmpc.files.columns import energy_units, zone_label

CODE_PAGES = formats._CODE_PAGES.split()


@pytest.fixture
def guessing(monkeypatch):
    """Make chardet give this answer, so that no test depends on its being wrong."""
    return lambda page: monkeypatch.setattr("chardet.detect", lambda *_, **__: {"encoding": page})


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("Zażółć gęślą jaźń", "cp1250"),
        ("Łódź Główna", "cp1250"),
        ("Белово", "cp1251"),
        ("первая зарядная станция", "cp1251"),
        ("Süd £5 m³", "cp1252"),
        ("Île de Bréhat", "cp1252"),
        ("東京駅前の充電スタンド", "cp932"),
    ],
)
def test_code_pages_are_detected(read, name, page):
    table = read(f"name|n|kw\n{name}|1|7\n".encode(page))
    assert (table.texts("name"), table.numbers("kw").tolist()) == ([name], [7])


def test_a_header_in_a_code_page(read):
    assert read("moc_źródła,b\n1,2".encode("cp1250")).has("moc_źródła")
    text = "станция,мощность\nпервая зарядная станция,1\nвторая зарядная станция,2\n"
    assert read(text.encode("cp1251")).has("станция")


@pytest.mark.parametrize(("before", "after"), [(b"", b""), (b"\xef\xbb\xbf", b""), (b"", b"\x1a")])
def test_western_names_are_not_taken_for_chinese(read, before, after):
    table = read(before + "name,kw\nLiège,1\nSüd,2\nBüro,3\n".encode("cp1252") + after)
    assert table.texts("name") == ["Liège", "Süd", "Büro"]


def test_accents_are_composed(read):
    assert read("name,kw\nMu\u0308ller,1").texts("name") == ["Müller"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_be_in_the_last_row(read, encoding):
    text = "name,kw\n" + "north,1\n" * 50_000 + "Süd,2\n"
    assert read(text.encode(encoding)).texts("name")[-1] == "Süd"


def test_a_stray_byte_changes_no_number(read):
    content = "name,kw\nGroßmüllerstraße".encode() + b"\xff,1"
    assert read(content).numbers("kw").tolist() == [1]
    with pytest.raises(ModelError, match="line 2 has bytes that are not utf-8"):
        read(content, encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "page", "guess"), [("ÅÄÖÜÉ", "cp1252", "gb18030"), ("ポート", "cp932", "cp1251")]
)
def test_a_guess_neither_swallows_a_delimiter_nor_invents_one(read, guessing, name, page, guess):
    content = f"name|n|kw|note\n{name}|1|7|\n".encode(page)
    guessing(guess)
    with pytest.raises(ModelError, match=r"row 2: has \d cells for 4 columns"):
        read(content)
    table = read(content, encoding=page)
    assert (table.texts("name"), table.numbers("kw").tolist()) == ([name], [7])


def test_an_accent_before_a_delimiter_is_no_fault(read):
    table = read("name|kw\nCafé|7\n\nCafé|8\n".encode("cp1252"))
    assert table.numbers("kw").tolist() == [7, 8]


NUMBERS = [
    ("1\u00a0234,5", 1234.5, "cp1252"),
    ("1\u00a0234,5\u00a0€", 1234.5, "cp1252"),
    ("1’234.5", 1234.5, "cp1252"),
    ("-0,25 €", -0.25, "cp1251"),
    ("-£0.25", -0.25, "cp1252"),
    ("£1\u00a0234.50", 1234.5, "cp1252"),
    ("¥25", 25, "cp1252"),
    *(("－１５．５", -15.5, page) for page in ("cp932", "gb18030", "big5", "euc_kr")),
    *(("－5", -5, page) for page in ("cp932", "gb18030", "big5", "euc_kr")),
]


@pytest.mark.parametrize(("cell", "value", "page"), NUMBERS)
def test_under_any_guess_a_number_is_right_or_is_refused(read, guessing, cell, value, page):
    content = f"a;b\n{cell};x\n".encode(page)
    assert read(content, encoding=page).numbers("a").tolist() == [value]
    for guess in CODE_PAGES:
        guessing(guess)
        with suppress(ModelError):
            assert read(content).numbers("a").tolist() == [value], guess


@pytest.mark.parametrize(("cell", "value"), [n[:2] for n in NUMBERS if n[2] == "cp1252"])
def test_western_signs_need_no_encoding(read, cell, value):
    assert read(f"a;b\n{cell};x\n£7;y".encode("cp1252")).numbers("a").tolist() == [value, 7]


def test_a_dash_is_never_dropped_from_a_number(read, guessing):
    for guess in CODE_PAGES:
        guessing(guess)
        with suppress(ModelError):
            assert math.isnan(read("a;b\n–5;x\n".encode("cp1252")).numbers_or_nan("a")[0])


@pytest.mark.parametrize(
    "top", ["n,E\u00a0MWh", "n,E (MW·h)", "n,E (£/MWh)", "n,E\n,£/MWh", "n,E\n,€/MWh"]
)
def test_under_any_guess_a_unit_is_right_or_is_refused(read, guessing, top):
    for guess in CODE_PAGES:
        guessing(guess)
        with suppress(ModelError):
            table = read(f"{top}\n1,2\n".encode("cp1252"))
            name = table.names[1]
            assert energy_units(name + table.unit_under(name)) == {"MWh"}, guess


def test_a_unit_in_full_width_brackets_needs_no_encoding(read, guessing):
    guessing("cp932")
    table = read("場所,電力量（MWh）\n東京,7\n".encode("cp932"))
    assert energy_units(table.names[1]) == {"MWh"}


def test_a_header_may_be_in_full_width():
    assert energy_units("単価（円／ＭＷｈ）") == {"MWh"}
    assert zone_label("時刻（UTC＋9）") == "UTC+9"


SCENARIO = """
horizon = 1
steps = 1
terminal = "none"
shared.max = 1
[[subsystems]]
A = 1
B = 1
D = 1
R = 1
x0 = 0
where = { "pièce" = "Liège" }
schedule.u_price = { file = "a.csv", column = "price" KEYS }
"""


@pytest.fixture
def scenario(tmp_path):
    def write(keys=""):
        (tmp_path / "a.csv").write_text("pièce,price\nÅre,1\nLiège,2\n", "cp1252")
        (tmp_path / "a.toml").write_text(SCENARIO.replace("KEYS", keys), "utf-8")
        return tmp_path / "a.toml"

    return write


def test_a_series_may_name_its_encoding(scenario):
    problem = load_scenario(scenario(', encoding = "Windows-1252"')).problem
    assert problem.subsystems[0].schedule.u_price.tolist() == [[2]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", r"u_price: .*no column 'pièce'.*\na.csv was read as cp125\d, .*key encoding ="),
        (', encoding = "cp1251"', r"where: .*\na.csv was read as cp1251, as you said"),
        (', encoding = "utf-8"', r"u_price: .*a.csv: line 1 .* not utf-8.*key encoding ="),
        (', encoding = "ansi"', r"u_price.encoding: no encoding is named 'ansi'; .*cp1252"),
        (', encoding = "hex"', r"u_price.encoding: no encoding is named"),
        (", encoding = true", r"u_price.encoding: no encoding is named"),
    ],
)
def test_an_error_names_the_encoding_and_its_key(scenario, monkeypatch, keys, message):
    def detect(raw, **_):
        return {"encoding": "utf-8" if b"horizon" in raw else "cp1250"}

    monkeypatch.setattr("chardet.detect", detect)
    with pytest.raises(ModelError, match=message):
        load_scenario(scenario(keys))


@pytest.mark.slow
def test_importing_does_not_load_chardet():
    code = "import asyncmpc, sys; sys.exit('chardet' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
