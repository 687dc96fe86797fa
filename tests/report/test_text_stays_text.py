import csv
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from markdown_it import MarkdownIt

from edgeflock.model.printable import printable
from edgeflock.report import write_report
from edgeflock.report.terminal import print_summary
from support.reports import HOSTILE, Page, hostile_run

SHOWN = {printable(name) for name in HOSTILE}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    result = hostile_run(tmp_path_factory.mktemp("hostile"))
    write_report(result.folder, ["svg"], ["latex", "markdown"])
    return result


def test_in_the_page(result):
    page = Page(result.folder)
    assert [tag for tag, _ in page.tags].count("script") == 3
    assert "<script>$x$" in page.texts
    assert set(page.site_map["sites"]) == SHOWN
    assert set() < set(page.site_map["items"]) <= SHOWN
    for name in SHOWN:
        # Two tables, the policy picker and three charts, each drawn wide and narrow.
        assert page.texts.count(name) == 9, name


def test_in_the_terminal(result, capsys):
    print_summary(result.summary)
    text = capsys.readouterr().out
    assert all(line.isprintable() for line in text.split("\n"))
    assert all(f"\n {name} " in text for name in SHOWN)


def test_in_every_csv(result):
    for name in ("slots", "placements", "load"):
        with (result.folder / f"{name}.csv").open(newline="") as file:
            rows = list(csv.DictReader(file))
        cells = {row[key] for row in rows for key in ("policy", "site", "item") if key in row}
        assert cells == {"'=1+1" if name == "=1+1" else name for name in HOSTILE}


def test_in_figures(result):
    figures = list((result.folder / "figures").glob("*.svg"))
    assert len(figures) == 4
    for figure in figures:
        assert not [tag for tag in ElementTree.parse(figure).iter() if "script" in tag.tag]
        # Mathematics would be set in italics.
        assert "Oblique" not in figure.read_text()


def test_in_markdown(result):
    tokens = MarkdownIt().enable("table").parse((result.folder / "table.md").read_text())
    pieces = [piece for token in tokens for piece in token.children or ()]
    assert {piece.type for piece in pieces} == {"text", "strong_open", "strong_close"}
    assert {piece.content for piece in pieces} >= SHOWN


def test_in_latex(result):
    text = (result.folder / "table.tex").read_text()
    assert r"\_a \$x\$ \textbackslash{}input\textbar{}b" in text
    commands = set(re.findall(r"\\([a-z]+)", text)) - {"begin", "end"}
    assert all(name.startswith("text") or name.endswith("rule") for name in commands)
    assert not re.search(r"^[\[*]", text, re.MULTILINE)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(result):
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}"
    (result.folder / "paper.tex").write_text(document + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    subprocess.run(command, cwd=result.folder, check=True, timeout=60, stdin=subprocess.DEVNULL)
