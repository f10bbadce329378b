"""Every example in the README and the docs runs, and every link leads somewhere."""

import re

import pytest

from examples import PAGES, assert_console_runs, assert_python_runs, blocks


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(PAGES[page], "python")])
def test_python_examples_run(page, tmp_path):
    assert_python_runs(PAGES[page], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(PAGES[page], "console")])
def test_console_examples_run(page, command):
    assert_console_runs(PAGES[page], command)


def test_links_lead_somewhere():
    def exists(page, link):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not anchor or not target.exists():
            return target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
        return anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]

    links = [
        (page, link)
        for page in PAGES.values()
        for link in re.findall(r"\]\((?!https:)([^)\s]+)\)", page.read_text(encoding="utf-8"))
    ]
    assert [(page.name, link) for page, link in links if not exists(page, link)] == []
    assert {f"docs/{page}" for page in PAGES if page != "README.md"} <= {link for _, link in links}
