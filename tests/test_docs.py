"""The manual's examples run as written, its links lead somewhere, and its page of settings is current."""

import functools
import re
from pathlib import Path

import pytest

from docs import make_settings
from docs.examples import continued_page, examples, run_examples

ROOT = Path(__file__).parent.parent.resolve()
README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").glob("*/*.md"))


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(scope="module")
def folder_after(tmp_path_factory):
    """The folder in which a page's examples have run. Each page runs once, after the one it continues."""

    @functools.cache
    def follow(page):
        earlier = continued_page(page)
        folder = follow(earlier) if earlier else tmp_path_factory.mktemp(page.stem)
        run_examples(page, folder)
        return folder

    return follow


@pytest.mark.parametrize("page", [page for page in [README, *MANUAL] if examples(page)], ids=name)
def test_the_examples_run(page, folder_after):
    assert any(folder_after(page).iterdir())


def test_the_tutorials_can_be_followed_in_one_folder():
    text = "".join(page.read_text() for page in (ROOT / "docs" / "tutorials").glob("*.md"))
    outputs = re.findall(r"--out[ =]([\w.-]+)", text)
    assert sorted(outputs) == sorted(set(outputs)) != []


def test_a_failing_example_is_noticed(tmp_path):
    (tmp_path / "page.md").write_text("```sh\nfalse\ntrue\n```\n")
    with pytest.raises(RuntimeError, match="false"):
        run_examples(tmp_path / "page.md", tmp_path)


def test_the_tutorials_recording_gives_the_same_orbit(folder_after):
    folder = folder_after(ROOT / "docs" / "tutorials" / "frames-to-orbit.md")
    first, again = (
        re.findall(r"^2022.*", (folder / run / "orbit.oem").read_text(), re.M) for run in ("first", "again")
    )
    assert first == again != []


@pytest.mark.parametrize("page", [README, *MANUAL], ids=name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert [name(page) for page in MANUAL if name(page) not in README.read_text()] == []


def test_the_page_of_settings_is_current():
    is_current = make_settings.PAGE.read_text() == make_settings.current_text()
    assert is_current, "run `make docs`"


def test_troubleshooting_quotes_real_messages():
    page = (ROOT / "docs" / "how-to" / "troubleshooting.md").read_text()
    quoted = re.findall(r"`(.*?)`", " ".join(re.findall(r"^\| (`.*?`) \|", page, re.M)))
    packages = ("ccns", "ccns_core", "calibration")
    source = "".join(path.read_text() for package in packages for path in (ROOT / package).rglob("*.py"))
    assert quoted
    assert [message for message in quoted if message not in source] == []
