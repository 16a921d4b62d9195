"""The examples in the README and the manual run, and their links lead somewhere."""

import pkgutil
import re
from pathlib import Path

import pytest

import cvcistats
from cvcistats._cli import main
from cvcistats._core.conflicts import CONFLICTS

ROOT = Path(__file__).parents[1]
BUILT = {*ROOT.glob("docs/_build/**/*.md"), *ROOT.glob("docs/vignettes/*.md")}
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/**/*.md")) - BUILT)]


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    """Each block of Python, with the output that is shown right after it, if any."""
    return re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", read(page), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trial.csv").write_text("y;treat\n1,5;0\n2,5;1\n")
    names = {}
    for example, shown in examples(page):
        exec(example, names)
        printed = capsys.readouterr().out
        assert not shown or printed == shown
    assert any(type(value).__name__ in ("DataFrame", "CVCIResults") for value in names.values())


def test_the_command_prints_the_readmes_example(capsys):
    ((_, shown),) = examples(ROOT / "README.md")
    main(["--example", "lalonde"])
    assert capsys.readouterr().out == shown


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("vignettes/*.md"))], ids=name_of)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w.-]+))?\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor.startswith("cvcistats."):
            assert pkgutil.resolve_name(anchor).__doc__
        elif anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_lists_every_public_name():
    public = set()
    for name in cvcistats.__all__:
        members = getattr(getattr(cvcistats, name), "__all__", None)
        public |= {f"{name}.{member}" for member in members} if members else {name}
    listed = re.findall(r"^   ([\w.]+)$", read(ROOT / "docs/reference/api.md"), re.MULTILINE)
    assert set(listed) == public


def test_the_manual_lists_the_options_that_cannot_be_combined():
    page = read(ROOT / "docs/reference/limits.md").replace("`", "")
    table = page.partition("| Option | Not with | Because |\n")[2].partition("\n\n")[0]
    assert table.splitlines()[1:] == [
        f"| {', '.join(x.options)} | {', '.join(x.not_with)} | {x.reason} |" for x in CONFLICTS
    ]


def test_the_citation_names_this_version():
    assert f"\nversion: {cvcistats.__version__}\n" in read(ROOT / "CITATION.cff")
