"""LaTeX tables compile whatever a name holds, and lose nothing of it."""

import shutil
import subprocess
import unicodedata

import pytest

from dse.report.latex import write_latex
from dse.report.latex_text import as_latex, unspelled

NAME = "μ ≤ ą Ж 中"


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("μ ≤ 3°", r"$\mu$ $\leq$ 3$^\circ$"),
        ("Łódź", r"\L{}\'{o}d\'{z}"),
        (unicodedata.normalize("NFD", "naïve"), r"na\"{\i}ve"),
        ("ą", r"{\fontencoding{T1}\selectfont\k{a}}"),
        ("Ж中", r"\unicodechar{Ж}{0416}\unicodechar{中}{4E2D}"),
        ("a\x01\nb\udcff", "a{[}U+0001{]} b{[}U+DCFF{]}"),
        ("-1---2", "$-$1-{}-{}-2"),
    ],
)
def test_each_character_is_spelled_or_named(text, latex):
    assert as_latex(text) == latex


def test_only_characters_without_a_spelling_get_a_warning(tmp_path, caplog):
    write_latex(tmp_path / "spelled.tex", ["μ"], [["≤"]], "ą")
    assert not caplog.text
    assert (tmp_path / "spelled.tex").read_bytes().isascii()
    write_latex(tmp_path / "named.tex", ["name"], [[NAME]], NAME)
    assert "lack the characters 'Ж中'" in caplog.text


def compiled(folder, preamble=""):
    """Return the text on the paper of a document that inputs table.tex."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("it needs pdflatex and pdftotext")
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}{preamble}"
    document += r"\begin{document}\input{table}\end{document}"
    (folder / "paper.tex").write_text(document)
    words = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    latex = subprocess.run(words, cwd=folder, capture_output=True, text=True, errors="replace")
    assert latex.returncode == 0, latex.stdout
    assert "Missing character" not in (folder / "paper.log").read_text(errors="replace")
    return subprocess.check_output(["pdftotext", "paper.pdf", "-"], cwd=folder).decode()


def test_pdflatex_prints_a_name_in_any_script(tmp_path):
    write_latex(tmp_path / "table.tex", ["name"], [[NAME]], NAME)
    text = compiled(tmp_path)
    assert [text.count(shown) for shown in ("≤", "[U+0416]", "[U+4E2D]")] == [2, 2, 2]


def test_pdflatex_knows_every_spelling(tmp_path):
    spelled = [chr(code) for code in range(0x2300) if not unspelled(chr(code))]
    assert len(spelled) > 500
    write_latex(tmp_path / "table.tex", ["name"], [["last"]], "".join(spelled))
    assert "Table 1" in compiled(tmp_path)


@pytest.mark.parametrize("preamble", ["", r"\usepackage{graphicx}"])
def test_a_wide_table_stays_on_the_paper(tmp_path, preamble):
    header = [f"column{letter}/W" for letter in "abcdefghijklm"]  # as wide as an OFDM link with preprocessing
    write_latex(tmp_path / "table.tex", header, [["1.000"] * len(header)], "wide")
    text = compiled(tmp_path, preamble)
    assert [name for name in header if name not in text] == []
