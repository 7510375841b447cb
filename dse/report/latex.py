"""Tables as LaTeX. Every cell is text, whatever a user has put in it."""

import logging
from collections.abc import Sequence
from pathlib import Path

from dse.report.files import write_atomically
from dse.report.latex_text import UNICODE_DEFINITION, UNICODE_MACRO, as_latex, unspelled
from dse.report.wording import shortened

_log = logging.getLogger(__name__)
_LETTERS_IN_A_LINE = 90  # a wider table would leave the paper, and its last columns with it
_LETTERS_BETWEEN_COLUMNS = 2
_LETTERS_OF_A_CODE_POINT = len("[U+0416]")
_SCALE_TO_THE_LINE = (
    r"  % With \usepackage{graphicx}, this wide table is scaled to the line. Without, it is set small.",
    r"  \providecommand{\resizebox}[3]{\makebox[#1]{\tiny\setlength{\tabcolsep}{2pt}#3}}",
    r"  \resizebox{\linewidth}{!}{%",
)


def write_latex(path: Path, header: Sequence[str], rows: Sequence[Sequence[object]], caption: str) -> None:
    r"""Write a `table` for `\input`, which needs the package booktabs. Warn of characters that it cannot spell."""
    cells = [[shortened(str(cell)) for cell in row] for row in (header, *rows)]
    caption = shortened(caption)
    write_atomically(path, _table(cells, caption))
    all_text = " ".join([caption, *(cell for row in cells for cell in row)])
    if lacking := dict.fromkeys(unspelled(all_text)):
        _log.warning(
            "Warning: LaTeX's own fonts lack the characters %r, so %s shows their code points, such as [U+%04X]. "
            "XeLaTeX and LuaLaTeX print those that your document's font has.",
            "".join(lacking),
            path,
            ord(next(iter(lacking))),
        )


def _table(cells: Sequence[Sequence[str]], caption: str) -> str:
    """The first row of `cells` is the header."""
    tabular = _tabular(cells)
    if _width_in_letters(cells) > _LETTERS_IN_A_LINE:
        tabular = [*_SCALE_TO_THE_LINE, *tabular, "  }"]
    lines = [r"\begin{table}", r"  \centering", rf"  \caption{{{as_latex(caption)}}}", *tabular, r"\end{table}"]
    if any(UNICODE_MACRO in line for line in lines):
        lines.insert(0, UNICODE_DEFINITION)
    return "\n".join([r"% Needs \usepackage{booktabs}", *lines, ""])


def _tabular(cells: Sequence[Sequence[str]]) -> list[str]:
    header, *rows = cells
    alignments = "r" * len(header)
    return [
        rf"  \begin{{tabular}}{{{alignments}}}",
        r"    \toprule",
        _row(header),
        r"    \midrule",
        *map(_row, rows),
        r"    \bottomrule",
        r"  \end{tabular}",
    ]


def _row(cells: Sequence[str]) -> str:
    return "    " + " & ".join(map(as_latex, cells)) + r" \\"


def _width_in_letters(cells: Sequence[Sequence[str]]) -> int:
    def letters(cell: str) -> int:
        return len(cell) + (_LETTERS_OF_A_CODE_POINT - 1) * len(unspelled(cell))

    return sum(max(map(letters, column)) + _LETTERS_BETWEEN_COLUMNS for column in zip(*cells, strict=True))
