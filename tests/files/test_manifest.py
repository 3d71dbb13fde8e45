import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsep import InputError, SeparationWarning
from torchsep.files.manifest import read_manifest
from torchsep.files.text import read_text, write_csv

PLAIN = 'mixture,filters,sources,name\nsub/café.wav,room.npz,,first\n"a, b.wav",,3,\n'
FORMS = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "Windows": PLAIN.replace("\n", "\r\n").replace("/", "\\").encode("cp1252"),
    "old Mac": PLAIN.replace("\n", "\r").encode(),
    "semicolons": "sep=;\nmixture;filters;sources;name\n"
                  "sub/café.wav;room.npz;;first\na, b.wav;;3,0;".encode(),
    "tabs": "Name\t MIXTURE \tSources\tFilters\tnotes\n"
            "first\tsub/café.wav\t\troom.npz\tx\n\ta, b.wav\t3.0".encode(),
    "title and blank rows": ("Mixture,,,\n,,,\n" + PLAIN.replace("\n", "\n\n,,,\n")).encode(),
    "scientific notation": PLAIN.replace("3", "3.00E+00").encode(),
    "decomposed accents": PLAIN.replace("é", "e\u0301").encode(),
}  # fmt: skip


def read(folder, content):
    (folder / "list.csv").write_bytes(content)
    return read_manifest(folder / "list.csv")


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_reads_alike(tmp_path, form):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/café.wav").touch()
    assert [
        (r.mixture, r.filters, r.n_sources, r.name, r.fault) for r in read(tmp_path, FORMS[form])
    ] == [
        ((tmp_path / "sub/café.wav",), (tmp_path / "room.npz",), None, "first", ""),
        ((tmp_path / "a, b.wav",), (), 3, "", ""),
    ]


@pytest.mark.parametrize(
    ("name", "page"),
    [("Régî", "cp1252"), ("запись первой встречи", "cp1251"), ("会議の録音", "cp932")],
)
def test_a_code_page_is_a_guess_and_says_so(tmp_path, name, page):
    with pytest.warns(SeparationWarning, match=f"read as {page}; if names look wrong"):
        assert read(tmp_path, f"mixture,name\na.wav,{name}".encode(page))[0].name == name


@pytest.mark.filterwarnings("error")
@given(st.text(st.characters(exclude_categories=("Cs", "Cc")), max_size=30))
def test_utf_8_is_never_taken_for_anything_else(tmp_path_factory, name):
    (path := tmp_path_factory.getbasetemp() / "a.txt").write_text(f"name\n{name}.", "utf-8")
    assert read_text(path, 999) == f"name\n{name}."


def test_a_stray_null_does_not_make_it_utf_16(tmp_path):
    assert read(tmp_path, b"mixture,notes\na.wav,x\0y")[0].mixture == (tmp_path / "a.wav",)


def test_a_bad_row_is_a_fault_of_its_own(tmp_path):
    rows = read(tmp_path, b"mixture,sources\na.wav,two\n,2\na,b.wav,2\nl.wav|r.wav,2")
    assert [row.fault.partition(":")[0] for row in rows] == [
        *(f"line {n} of list.csv" for n in (2, 3, 4)),
        "",
    ]
    assert rows[3].mixture == (tmp_path / "l.wav", tmp_path / "r.wav")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no header"),
        (b"file\na.wav", "no header"),
        (b"mixture\n\n", "no recordings"),
        (b"mixture,Mixture\na,b", "two columns"),
        (b'mixture\n"a.wav\nb.wav\n', "line 2.*unclosed quote"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_a_bad_manifest_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.filterwarnings("ignore::torchsep.SeparationWarning")
@given(st.binary(max_size=60))
def test_any_bytes_give_rows_or_a_clear_error(tmp_path_factory, junk):
    try:
        rows = read(tmp_path_factory.getbasetemp(), b"mixture,name\n" + junk)
    except InputError:
        return
    assert all(row.mixture or row.fault for row in rows)


def test_text_cells_never_become_formulas(tmp_path):
    write_csv(
        tmp_path / "t.csv", ["a"], [[x] for x in ("=1+1", " +1", "-x", "@a", "\tb", -2.5, "ok")]
    )
    cells = [row[0] for row in csv.reader(io.StringIO((tmp_path / "t.csv").read_text()))]
    assert cells == ["a", "'=1+1", "' +1", "'-x", "'@a", "'\tb", "-2.5", "ok"]


@pytest.mark.parametrize(
    ("column", "meant"),
    [
        ("Speakers", "sources"),
        ("source", "sources"),
        ("num_speakers", "sources"),
        ("filtres", "filters"),
        ("rttm", "turns"),
    ],
)
def test_a_near_miss_of_a_column_is_named(tmp_path, column, meant):
    with pytest.warns(SeparationWarning, match=f"{column.lower()}'.*call it {meant}"):
        read(tmp_path, f"mixture,{column},notes\na.wav,2,x".encode())


@pytest.mark.parametrize("total", ["Total,,5,", ",,,TOTAL", "Grand total:,NA,5,NA"])
def test_missing_values_are_empty_and_a_total_is_no_recording(tmp_path, total):
    rows = read(
        tmp_path,
        f"mixture,filters,sources,name\na.wav,NA,NA,NA\ntotal.wav,#N/A,nan,\n{total}".encode(),
    )
    assert [(x.mixture[0].name, x.filters, x.n_sources, x.name, x.fault) for x in rows] == [
        ("a.wav", (), None, "", ""),
        ("total.wav", (), None, "", ""),
    ]


def test_channels_are_chosen_but_a_count_of_them_is_a_note(tmp_path):
    with pytest.warns(SeparationWarning, match="'2' for channels, which is taken for a note"):
        rows = read(tmp_path, b'mixture,channels\na,1-3\nb,"5, 0"\nc,2\nd,3-1')
    assert [row.channels for row in rows] == [(1, 2, 3), (5, 0), None, None]
    assert ["1-4 or 0,2,5" in row.fault for row in rows] == [False, False, False, True]
