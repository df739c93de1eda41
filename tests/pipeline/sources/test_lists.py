import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaconv import AdaconvError
from adaconv.pipeline.sources.resolve import resolve
from adaconv.text import escape_formula

TABLE = 'url,licence,author,title\nhttps://a.test/1,CC0,José,"Surf, big"\nhttps://a.test/2,,,\n'
EXPECTED = [("https://a.test/1", "CC0", "José", "Surf, big"), ("https://a.test/2", "unknown", "", "")]


def read(path, data):
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return resolve([path], exclude=path.parent / "out").entries


@pytest.mark.parametrize(
    "data",
    [
        TABLE,
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.encode("utf-16-be"),
        TABLE.replace("\n", "\r\n"),
        TABLE.replace(",", ";").replace('"Surf; big"', "Surf, big"),
        "sep=\t\n" + TABLE.replace(",", "\t").replace("Surf\t", "Surf,"),
        TABLE.replace("url,licence,author", " URL , License,AUTHOR"),
        "Videos,,,\n\n" + TABLE + ",,,\n\n",
        TABLE + TABLE,
    ],
)
def test_a_table_reads_the_same_however_it_is_saved(tmp_path, data):
    assert [(e.source, e.licence, e.author, e.title) for e in read(tmp_path / "a.csv", data)] == EXPECTED


def test_plain_lists_with_paths_beside_them(tmp_path):
    (tmp_path / "my clip, 1.mp4").touch()
    entries = read(tmp_path / "a.txt", '# mine\nMy videos\n"my clip, 1.mp4"\n\n https://a.test/x,y?z=1;2 \ngone.mp4\n')
    assert [entry.path or entry.source for entry in entries] == [
        tmp_path / "my clip, 1.mp4",
        "https://a.test/x,y?z=1;2",
        tmp_path / "gone.mp4",
    ]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TABLE.encode("cp1252"), "line 2: the byte 0xe9 is not UTF-8"),
        (TABLE.replace('"', ""), "line 2: more cells"),
        (TABLE.replace('big"', "big"), "never closed"),
        ("url\n", "holds no videos"),
    ],
)
def test_an_ambiguous_list_is_refused(tmp_path, data, message):
    with pytest.raises(AdaconvError, match=message):
        read(tmp_path / "a.csv", data)


@given(st.text("=+-@'\",;a ", min_size=1, max_size=8).map(str.strip).filter(bool))
def test_defused_cells_are_no_formulas_and_read_back(tmp_path_factory, title):
    path = tmp_path_factory.mktemp("list") / "a.csv"
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([("url", "title"), ("https://a.test/1", escape_formula(title))])
    assert escape_formula(title)[0] not in "=+-@"
    assert read(path, path.read_bytes())[0].title == title


@pytest.mark.parametrize("suffix", [".txt", ".csv"])
@pytest.mark.parametrize("heading", ["# URLs", "#video", "urls", "url,title", "# label, path", "# old; video"])
def test_no_heading_hides_the_lines_above_it(tmp_path, caplog, heading, suffix):
    entries = read(tmp_path / f"a{suffix}", f"https://a.test/1\n{heading}\nhttps://a.test/2\n")
    assert [entry.source for entry in entries] == ["https://a.test/1", "https://a.test/2"] and not caplog.records


def test_labels_after_a_path_are_no_part_of_it(tmp_path):
    for name in ("Bowling/v 1.avi", "video/a.mp4", "frames/1.png", "frames/2.png", "frames/3.png", "my/b.mp4"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    lines = {
        "Bowling/v 1.avi 16": "Bowling/v 1.avi",
        '"Bowling/v 2.avi"\tplaying cards': "Bowling/v 2.avi",
        "video": "video/a.mp4",
        "frames 3 16": "frames/%d.png",
        "https://a.test/watch?v=1 playing cards": "https://a.test/watch?v=1",
        "my/b.mp4 # not c.mp4": "my/b.mp4",
        "my clip.mp4": "my clip.mp4",
        "https://a.test/1.mp4 7": "https://a.test/1.mp4",
        "https://a.test/my clip.mp4": "https://a.test/my clip.mp4",
    }
    entries = read(tmp_path / "a.txt", "\n".join(lines))
    assert [entry.source.removeprefix(f"{tmp_path}/") for entry in entries] == list(lines.values())
