"""The manual's links lead somewhere, and it covers the public surface."""

import re
from pathlib import Path

import pytest

import feederlens
from feederlens.cli.main import feederlens as group

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (ROOT / "docs/library.md").read_text(encoding="utf-8")
    for name in feederlens.__all__:
        assert getattr(feederlens, name).__name__ == name
        assert re.search(rf"\b{name}\b", reference), name


def test_every_command_is_listed():
    listed = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    assert [name for name in group.commands if f"`{name}" not in listed] == []
