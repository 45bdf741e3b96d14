"""The README, the guide and the Python page, as typed. gnuradio/test_recipes.py has the array."""

import json
import re

import pytest

import rx_aue
from tests.support.commands import ROOT
from tests.support.manual import Reader, section
from tests.support.wire import FREE_PORT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_readme(tmp_path):
    reader = Reader(tmp_path)
    reader.follow(section("README.md"))
    assert "exactly the right users in 100.0%" in reader.printed["loopback"]
    reader.follow(section("README.md", "In Python"))
    best, low, high = (row.split() for row in re.findall(r"\[(.*?)]", reader.printed["python"]))
    assert len(best) == 5
    assert all(0 < int(a) < int(b) < int(c) for a, b, c in zip(low, best, high, strict=True))


def test_the_guide_without_an_array_twice_over(tmp_path):
    for _ in range(2):
        reader = Reader(tmp_path)
        reader.follow(section("docs/guide.md", "1. No hardware"))
        reader.follow(section("docs/guide.md", "2. One dongle and two transmitters"))

        (stream,) = reader.monitored
        assert [user["user"] for user in stream["active"]] == [0, 1]
        assert (stream["users"], stream["doubts"]) == (2, [])
        strong, weak = map(float, re.findall(r"trim +(\S+) dB", reader.printed["calibrate"]))
        assert weak - strong == pytest.approx(10, abs=0.3)  # the stand-in's are at +3 and −7 dB


def test_python_from_a_capture_to_who_is_on(tmp_path):
    reader = Reader(tmp_path)
    reader.follow(section("docs/python.md", "From a capture to K and to who"))
    assert reader.printed["python"].startswith("[0, 1, 2] [23. 13. 17.]")
    assert (tmp_path / "users.png").stat().st_size
    reader.follow(section("docs/python.md", "Samples as they come"))
    assert reader.printed["python"] == "119 [0, 1, 2]\n"


def test_python_talking_to_a_receiver(tmp_path, start):
    text = section("docs/python.md", "Talking to a receiver")
    frames = f"ipc://{tmp_path}/frames"
    command = re.search(r"`rx-aue (.*?)` running", text)[1].split()
    counts = start(*command, "--input", frames, "--output", FREE_PORT).endpoints["output"]
    text = text.replace("Subscriber()", f"Subscriber({counts!r})")
    reader = Reader(tmp_path)
    reader.follow(text.replace("Publisher()", f"Publisher({frames!r})"))
    best = " ".join(re.findall(r"\[(.*?)]", reader.printed["python"], re.S)).split()
    assert len(best) == 100
    assert sum(map(int, best)) / 100 == pytest.approx(25, abs=1.5)


def test_the_example_of_detection_by_preamble(tmp_path):
    reader = Reader(tmp_path)
    reader.follow(section("docs/detection.md", "By preamble"))
    assert len(json.loads(reader.printed["python"])) == 25


def test_the_python_page_lists_every_public_name():
    table = section("docs/python.md", "The public names")
    assert [name for name in rx_aue.__all__ if f"`{name}`" not in table] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"]\(([^):#]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], path
