"""Running again keeps what the user wrote in a dataset's files, and brings the rest up to date."""

import csv
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import adaconv
from adaconv.pipeline.write.users_text import merge_paragraphs, merge_tables
from tests.clips import snapshot
from tests.pipeline.conftest import SMALL


@pytest.fixture(autouse=True)
def built(clips, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, data in enumerate(clips[:3]):
        Path(f"{number}.mp4").write_bytes(data)


def build(count, out="out", **options):
    return adaconv.build_dataset([f"{number}.mp4" for number in range(count)], out, SMALL, workers=1, **options)


def credits(dataset, delimiter=","):
    with open(f"{dataset}/attribution.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def edit(card):
    return card.replace("# Frame interpolation triplets", "# Bears\n\nFilmed by me.") + "Cite us.\n"


@pytest.mark.parametrize("keep_work", [True, False])
def test_the_card_keeps_the_users_text_and_gets_the_new_figures(keep_work):
    build(2)
    card = Path("out/README.md")
    card.write_bytes(edit(card.read_text()).replace("\n", "\r\n").encode())
    before = snapshot("out")
    build(2)
    assert snapshot("out") == before
    if not keep_work:
        shutil.rmtree("out/.work")
    build(3)
    build(3, "plain", parent="out")
    assert card.read_text() == edit(Path("plain/README.md").read_text()) and "3 of 3 videos" in card.read_text()


def test_the_attribution_keeps_cells_columns_and_rows_and_passes_them_on():
    build(2)
    rows = [row | {"note": ""} for row in credits("out")]
    rows[0] |= {"author": "Zoë; me", "id": "1.2E+15"}
    rows[1] |= {"note": "asked by mail", "source": "tape 7"}
    with open("out/attribution.csv", "w", encoding="utf-16", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), delimiter=";")
        writer.writeheader()
        writer.writerows([*rows[::-1], {"author": "The zoo", "title": "Thanks"}])
    build(1)
    manifest = build(3)
    build(3, "derived", parent="out")
    for found in (credits("out"), credits("derived")):
        assert [(row["author"], row["note"]) for row in found] == [
            ("Zoë; me", ""),
            ("unknown", "asked by mail"),
            ("unknown", ""),
            ("The zoo", ""),
        ]
        assert found[1]["source"] == "tape 7"
        assert [row["id"] for row in found[:3]] == [video.id for video in manifest.videos]


def test_a_file_that_cannot_be_merged_is_set_aside(caplog):
    build(2)
    theirs = {"attribution": "author,id\nZoë,1\n".encode("cp1252"), "videos": b"url,split\n../0.mp4,test\n"}
    for name, data in theirs.items():
        Path(f"out/{name}.csv").write_bytes(data)
    build(3)
    assert {name: Path(f"out/{name}-yours-1.csv").read_bytes() for name in theirs} == theirs
    assert len(credits("out")) == 3 and "is now videos-yours-1.csv" in caplog.text


@given(st.lists(st.sampled_from(["same", "ours", "theirs", "both", "removed", "added"]), min_size=1, max_size=8))
def test_no_paragraph_of_theirs_is_lost_and_no_new_one_of_ours_is_missing(fates):
    old = [f"old {number}" for number in range(len(fates))]
    new = [f"new {number}" if fate in ("ours", "both", "removed") else old[number] for number, fate in enumerate(fates)]
    edits = {"theirs": "mine {}", "both": "mine {}", "removed": "", "added": "old {0}\nmine {0}"}
    theirs = [edits.get(fate, "old {}").format(number) for number, fate in enumerate(fates)]
    old, theirs, new = ("\n\n".join(text) + "\n" for text in (old, theirs, new))
    merged, _ = merge_paragraphs(old, theirs, new)
    was, mine, ours = (set(text.split("\n")) - {""} for text in (old, theirs, new))
    assert set(merged.split("\n")) - {""} == (mine - was) | (ours - was) | (was & mine & ours)
    assert merge_paragraphs(old, merged, new)[0] == merged


def test_our_change_to_a_cell_arrives_unless_they_changed_it_too():
    old = [["id", "title", "page"], ["1", "a", "b"]]
    theirs, new = [old[0], ["1", "mine", "b"]], [old[0], ["1", "c", "d"]]
    assert merge_tables(old, theirs, new, ("id",)) == [old[0], ["1", "mine", "d"]]
