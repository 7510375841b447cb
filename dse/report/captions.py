"""What a title or a caption says was simulated: the link, the receiver and the user's environment."""

from collections.abc import Sequence
from pathlib import Path

from dse.report.wording import listed
from dse.scenario import Scenario
from dse.scenario.titles import phrases, short_line

_PAPER = "paper"  # the receiver that a title leaves unsaid
_COLUMN_TITLE_LETTERS = 66
_NAMES_CODE = (" receiver", " environment")


def setup_phrases(scenario: Scenario, receiver: str, environment: str = "", *, own_receiver: bool = False) -> list[str]:
    """Return the channel, the modulation, and each difference from the paper's system. A caption lists them all.

    Args:
        receiver: The name of the one that ran.
        own_receiver: Whether that is the user's, which takes the parts that it lacks from the scenario's.
    """
    if own_receiver and receiver == _PAPER:
        receiver = f"own '{receiver}'"
    words = phrases(scenario.model_copy(update={"receiver": receiver}), environment)
    if own_receiver and scenario.receiver != _PAPER:
        words.insert(_phrases_through_code(words), f"other parts as in the {Path(scenario.receiver).name} receiver")
    return words


def assumptions_line(*clause_lists: Sequence[str]) -> str:
    """Join the `assumptions` of one or several runs: first what holds in all, then what holds only in some."""
    in_any = dict.fromkeys(clause for clauses in clause_lists for clause in clauses)
    in_all = [clause for clause in in_any if all(clause in clauses for clauses in clause_lists)]
    in_some = [clause for clause in in_any if clause not in in_all]
    sentences = []
    if in_all:
        sentences.append(f"Assumed: {'; '.join(in_all)}.")
    if in_some:
        sentences.append(f"Assumed in some runs: {'; '.join(in_some)}.")
    return " ".join(sentences)


def title_line(words: Sequence[str]) -> str:
    """Shorten the phrases to a figure's title. The receiver and the environment stay, however long their names."""
    kept = _phrases_through_code(words)
    if not kept:
        return short_line(words)
    return short_line([listed(words[:kept]), *words[kept:]])


def column_title(words: Sequence[str]) -> str:
    """Join the first phrases, as many as two lines of a column hold. The receiver and the environment stay."""
    fewest = max(1, _phrases_through_code(words))
    kept = list(words)
    while len(kept) > fewest and len(listed(kept)) > _COLUMN_TITLE_LETTERS:
        kept.pop()
    return listed(kept)


def _phrases_through_code(words: Sequence[str]) -> int:
    """Count the phrases up to the last that names a receiver or an environment."""
    return max((count for count, word in enumerate(words, 1) if word.endswith(_NAMES_CODE)), default=0)
