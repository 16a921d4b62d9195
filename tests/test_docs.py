"""The examples in the README and the manual run, and their links lead somewhere."""

import re
from pathlib import Path

import build_reference
import pytest

import cvcistats
from cvcistats._cli import main
from cvcistats._core.conflicts import CONFLICTS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_readme_shows_what_its_example_and_the_command_print(capsys):
    (example,), (shown,) = blocks(PAGES[0], "python"), blocks(PAGES[0], "text")
    exec(example, {})
    assert capsys.readouterr().out == shown
    main(["--example", "lalonde"])
    assert capsys.readouterr().out == shown


@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if blocks(p, "python")], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trial.csv").write_text("y;treat\n1,5;0\n2,5;1\n")
    for example in blocks(page, "python"):
        names = {}
        exec(example, names)
        assert any(type(value).__name__ in ("DataFrame", "CVCIResults") for value in names.values())


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("vignettes/*.md")], ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(
        r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_is_current():
    written = build_reference.PAGE.read_text(encoding="utf-8")
    assert written == build_reference.page(), "Run python tools/build_reference.py"


def test_the_manual_lists_the_options_that_cannot_be_combined():
    page = (ROOT / "docs/reference/command-line.md").read_text(encoding="utf-8").replace("`", "")
    table = page.partition("| Option | Not with | Because |\n")[2].partition("\n\n")[0]
    assert table.splitlines()[1:] == [
        f"| {', '.join(x.options)} | {', '.join(x.not_with)} | {x.reason} |" for x in CONFLICTS
    ]


def test_the_citation_names_this_version():
    assert f"\nversion: {cvcistats.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
