import pytest

from torchsep import InputError, SeparationWarning, load_turns

PLAIN = (
    "SPEAKER talk 1 3.50 2.25 <NA> <NA> Zoë <NA> <NA>\n"
    "SPEAKER talk 1 0.25 4.00 <NA> <NA> 7 <NA> <NA>\n"
    "SPEAKER talk 1 9.00 1.00 <NA> <NA> Zoë <NA> <NA>\n"
)
OTHERS = ";; a comment\n# another\nSPKR-INFO talk 1 <NA> <NA> <NA> unknown Ann <NA> <NA>\n\n"
FORMS = {
    **{
        name: PLAIN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32-le")
    },
    "Windows": PLAIN.replace("\n", "\r\n").encode(),
    "old Mac": PLAIN.replace("\n", "\r").encode(),
    "tabs": PLAIN.replace(" ", "\t").encode(),
    "padded": PLAIN.replace(" ", "   ").encode(),
    "nine fields": PLAIN.replace(" <NA>\n", "\n").encode(),
    "eight fields": PLAIN.replace(" <NA> <NA>\n", "\n").encode(),
    "confidences": PLAIN.replace("<NA> <NA>\n", "0.93 <NA>\n").encode(),
    "coloured": PLAIN.replace("SPEAKER", "\x1b[32mSPEAKER").replace("\n", "\x1b[0m\0\n").encode(),
    "decimal commas": PLAIN.replace(".", ",").encode(),
    "decomposed": PLAIN.replace("ë", "e\u0308", 1).encode(),
    "other records": (OTHERS + PLAIN + "LEXEME talk 1 1 1 hi lex Ann <NA> <NA>").encode(),
    "an empty turn": (PLAIN + "SPEAKER talk 1 0.1 0 <NA> <NA> Ann <NA> <NA>").encode(),
    "other recordings": (PLAIN.replace("talk", "talk2").replace("7", "8") + PLAIN).encode(),
}
EXPECTED = [("7", 0.25, 4.25), ("Zoë", 3.5, 5.75), ("Zoë", 9, 10)]


def read(folder, content, recording="some/talk.wav"):
    (folder / "a.rttm").write_bytes(content)
    return load_turns(folder / "a.rttm", recording)


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_writing_reads_alike(tmp_path, form):
    turns = read(tmp_path, FORMS[form])
    assert (list(turns), turns.speakers) == (EXPECTED, ("7", "Zoë"))


def test_a_code_page_is_a_guess_and_says_so(tmp_path):
    with pytest.warns(SeparationWarning, match="cp1252"):
        assert list(read(tmp_path, PLAIN.encode("cp1252"))) == EXPECTED


@pytest.mark.parametrize(
    ("stated", "mixture"),
    [
        ("my talk 2", "my talk 2.m4a"),
        ("my_talk", "My talk.wav"),
        ("a/b.wav", "b.flac"),
        ("ES2004a", "ES2004a.Array1-01.wav"),
    ],
)
def test_a_recording_is_found_by_the_mixtures_name(tmp_path, stated, mixture):
    both = PLAIN.replace("7", "8") + PLAIN.replace("talk", stated).replace("Zoë", "Ann Lee 2")
    assert read(tmp_path, both.encode(), mixture).speakers == ("7", "Ann Lee 2")


@pytest.mark.parametrize(
    ("content", "recording", "message"),
    [
        (FORMS["other recordings"], None, r"2 recordings \(talk2, talk\); pass recording="),
        (FORMS["other recordings"], "else.wav", "none is else"),
        (OTHERS.encode(), None, "no SPEAKER line"),
        (PLAIN.replace("4.00", "soon").encode(), None, "line 2 is not a turn"),
        (
            PLAIN.replace("4.00", "-4").encode(),
            None,
            "line 2 has a start of 0.25 s and a duration of -4",
        ),
    ],
)
def test_what_cannot_be_used_is_named(tmp_path, content, recording, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, recording)
