import contextlib
import unicodedata
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hhf_jax import InputError
from hhf_jax.config.settings import Source
from hhf_jax.data import sources
from hhf_jax.data.sources import text
from tests import samples

FILES = ["a.png", "sub/b 2.png", "é.png", "d.png"]
EXPECTED = {"a.png": ["sea"], "b 2.png": ["sea", "été"], "é.png": ["été"], "d.png": ["sea"]}
JOINED = "file,labels\na.png,sea\nsub/b 2.png,sea|été\né.png,été\nd.png,sea\n"
COLUMNS = "file,été,sea\na.png,0,1\nsub/b 2.png,1,1\né.png,1,0\nd.png,0,1\n"
LIST = "a.png 1 0\nsub/b 2.png 1 1\né.png 0 1\nd.png 1 0\n"


@pytest.fixture
def load(tmp_path):
    (tmp_path / "images" / "sub").mkdir(parents=True)
    for name in FILES:
        samples.picture("red").save(tmp_path / "images" / name)

    def load(content, name="labels.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        dataset = sources.load(Source(str(tmp_path / name), **options))
        rows = range(len(dataset.items))
        load.dataset = dataset
        return {Path(dataset.items.name(row)).name: dataset.names_of(row) for row in rows}

    return load


SAVED_AS = {
    "plain": lambda t: t,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "windows-1252": lambda t: t.encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "blank rows": lambda t: "\n" + t.replace("\n", "\n\n"),
    "title": lambda t: "My photos\n" + t,
    "stray spaces": lambda t: t.replace(",", " , ").replace("\n", "  \n "),
    "backslashes": lambda t: t.replace("/", "\\"),
    "decomposed names": lambda t: t.replace("é.", unicodedata.normalize("NFD", "é.")),
}
TABLES_SAVED_AS = SAVED_AS | {
    "semicolons": lambda t: t.replace(",", ";"),
    "tabs": lambda t: t.replace(",", "\t"),
    "excel's sep line": lambda t: "sep=;\n" + t.replace(",", ";"),
    "empty cells": lambda t: "Photos,,,\n,,,\n" + t.replace("\n", ",,\n"),
    "headers": lambda t: t.replace("file", "File Name").replace("labels", "LABELS"),
    "an index": lambda t: "".join(f"{n or ''},{line}\n" for n, line in enumerate(t.splitlines())),
    "remarks": lambda t: t.replace("\n", ",\n").replace(",\n", ",Remarks\n", 1)[:-1] + "seen\n",
    "exponents": lambda t: t.replace(",1", ",1E+00"),
    "no suffixes": lambda t: t.replace(".png", ""),
    "commas": lambda t: t.replace("sea|été", '"sea, été"').replace(",1", ",TRUE"),
    "spaces": lambda t: t.replace("|", " ").replace(",1", ",1.0"),
    "a row a label": lambda t: t.replace("sea|été", "sea\nsub/b 2.png,été"),
    "signs": lambda t: t.replace(",0", ",-1"),
    "signs as a spreadsheet writes them": lambda t: t.replace(",0", ",−1.00E+00"),
    "lists": lambda t: t.replace("sea|été", "\"['sea', 'été']\""),
}


@pytest.mark.parametrize("table", [JOINED, COLUMNS], ids=["joined", "columns"])
@pytest.mark.parametrize("variant", TABLES_SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(load, table, variant):
    assert load(TABLES_SAVED_AS[variant](table)) == EXPECTED


@pytest.mark.parametrize("variant", SAVED_AS)
def test_a_list_reads_the_same_however_it_was_saved(load, variant):
    found = load(SAVED_AS[variant](LIST), "all.txt")
    assert found == {"a.png": ["0"], "b 2.png": ["0", "1"], "é.png": ["1"], "d.png": ["0"]}


def test_a_code_page_is_never_guessed_silently(load, capsys):
    table = "file,label\na.png,море\nd.png,лес\n".encode("cp1251")
    load(table)
    assert "--encoding" in capsys.readouterr().err
    assert load(table, encoding="cp1251")["a.png"] == ["море"]


def test_names_with_spaces_stay_whole_and_a_header_is_optional(load):
    assert load("a.png,hot dog\nd.png,dog\n") == {"a.png": ["hot dog"], "d.png": ["dog"]}


def test_a_split_column_and_a_chosen_label_column(load):
    table = "path,kind,owner,Split\na.png,x,p,Train\nd.png,y,q,test\né.png,y,q,train\n"
    assert load(table, label_column="Kind")["a.png"] == ["x"]
    assert (load.dataset.split.train.tolist(), load.dataset.split.query.tolist()) == ([0, 2], [1])


def test_class_numbers_and_someone_else_s_paths(load, capsys):
    found = load("/home/x/data/a.png 7\n/home/x/data/sub/b 2.png 30\n", "all.txt")
    assert found == {"a.png": ["7"], "b 2.png": ["30"]}
    assert "reading /home/x/data/a.png as" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("l.txt", LIST + "a.png 1 0 0\n", "l.txt, line 5: 3 label columns"),
        ("l.txt", LIST + "a.png 2 0\n", "line 5: the label 2"),
        ("l.txt", LIST + "a.png\n", "line 5: no labels"),
        ("l.txt", LIST + "x.png 1 0\ny.png 1 0\n", "(?s)2 of 6.*--data-dir.*line 5: x.png.*line 6"),
        ("t.csv", "", "no rows"),
        ("t.csv", "file,label\n", "no rows"),
        ("t.csv", JOINED + "x.png,sea,more\n", "line 6: 3 cells"),
        ("t.csv", JOINED + 'x.png,"sea\n', "quotes"),
        ("t.csv", COLUMNS.replace("d.png,0", "d.png,2"), "line 5: '2' in the column 'été'"),
        ("t.csv", "file,kind,owner\na.png,p,q\n", "--label-column"),
        ("t.csv", "file,label,split\na.png,x,later\n", "line 2: the split 'later'"),
        ("t.xlsx", "PK", "save a spreadsheet as CSV"),
    ],
)
def test_mistakes_are_named_with_their_line(load, name, content, message):
    with pytest.raises(InputError, match=message):
        load(content, name)


@settings(max_examples=400)
@given(st.data(), st.sampled_from([("t.csv", JOINED), ("t.csv", COLUMNS), ("l.txt", LIST)]))
def test_a_mangled_file_gives_a_data_set_or_a_clear_error(load, data, sample):
    content = data.draw(samples.mutations(sample[1].encode()) | st.binary(max_size=40))
    with contextlib.suppress(InputError):
        assert set(load(content, sample[0])) <= set(EXPECTED)


@pytest.mark.parametrize(
    ("first", "second"),
    [("[1, 1, 0]", "[0, 1, 0]"), ("1 1 0", "0 1 0"), ("[0 1]", "[1]"), ("('0', '1')", "('1',)")],
)
def test_vectors_and_printed_lists_in_a_cell(load, first, second):
    table = f'url,file,label,is_valid\nhttp://x/a.png,a.png,"{first}",0\n,d.png,"{second}",1\n'
    assert load(table) == {"a.png": ["0", "1"], "d.png": ["1"]}
    assert load.dataset.split.query.tolist() == [1]


def test_a_spreadsheet_saved_as_text_keeps_its_class_names(load):
    assert load(COLUMNS.replace(",", "\t").encode("utf-16"), "sheet.txt") == EXPECTED


def test_a_second_column_of_files_must_be_chosen_unless_the_first_has_a_usual_name(load):
    table = "mask,photo,label\nd.png,a.png,sea\né.png,sub/b 2.png,sky\n"
    with pytest.raises(InputError, match="--file-column photo"):
        load(table)
    assert list(load(table.replace("mask,photo", "image,mask"))) == ["d.png", "é.png"]
    assert load(table, file_column="Photo") == {"a.png": ["sea"], "b 2.png": ["sky"]}
    with pytest.raises(InputError, match=r"no column 'picture'.*photo"):
        load(table, file_column="picture")


@pytest.mark.parametrize("mark", [" ", ", ", ",", ";", "\t"])
def test_a_list_with_two_class_numbers_asks_which(load, mark):
    content = f"a.png{mark}7{mark}2\nd.png{mark}30{mark}2\n"
    with pytest.raises(InputError, match="--label-column"):
        load(content, "all.txt")
    assert load(content, "all.txt", label_column="2") == {"a.png": ["7"], "d.png": ["30"]}


def test_a_list_may_have_signs_and_two_title_lines(load):
    found = load("2\nSmiling Young\na.png  1 -1\nd.png -1  1\n", "all.txt")
    assert found == {"a.png": ["0"], "d.png": ["1"]}


def test_a_class_written_as_1_and_as_1_point_0_is_one(load):
    assert load("file,label\na.png,1\nd.png,1.0\né.png,2.0\n")["d.png"] == ["1"]
    assert load.dataset.class_names == ["1", "2.0"]


@pytest.mark.parametrize("name", ["拒蔡汞煎", "café", "Müsli", "naïve £5", "Жук", "👩‍🔧"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_short_text_is_read_in_its_own_encoding(tmp_path, name, encoding):
    for rows in range(1, 5):
        content = ("path,label\n" + f"p0.png,{name}\n" * rows).encode(encoding, "replace")
        (path := tmp_path / f"{rows}.csv").write_bytes(content)
        assert "".join(text.lines(path)) == content.decode(encoding)


def test_another_code_page_is_never_taken_for_utf_16(tmp_path):
    (tmp_path / "a.csv").write_text("file,label\na.jpg,ねこ\nbb.jpg,コーヒー\n", "shift_jis")
    with pytest.raises(InputError, match="--encoding"):
        list(text.lines(tmp_path / "a.csv"))
