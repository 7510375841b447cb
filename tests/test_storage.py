import itertools
import os
import socket
import sys
from pathlib import Path

import optuna
import pytest
from sqlalchemy import make_url

from dse.search.storage import open_database, open_journal


@pytest.fixture
def postgres():
    if "DSE_TEST_POSTGRES" not in os.environ:
        pytest.skip("set DSE_TEST_POSTGRES to the URL of a throwaway database")
    return os.environ["DSE_TEST_POSTGRES"]


def test_a_teams_studies_stand_in_one_postgresql(postgres, dse, small_file):
    words = ("study", "--scenario", small_file, "--users", 2, "--no-validate")
    before = set(optuna.get_all_study_names(open_database(postgres)))
    shown = [
        dse(*words, "--storage", postgres, "--out", out, "--trials", trials)
        for out, trials in (("a", 5), ("b", 5), ("a", 14))
    ]
    studies = [
        study for study in optuna.get_all_study_summaries(open_database(postgres)) if study.study_name not in before
    ]
    assert sorted(study.n_trials for study in studies) == [5, 14]
    dse(*words, "--out", "journal")
    assert Path("a/trials.csv").read_text() == Path("journal/trials.csv").read_text()
    password = make_url(postgres).password
    assert password not in str(shown)
    assert not any(password.encode() in path.read_bytes() for path in Path().rglob("*") if path.is_file())
    message = dse.refuses(*words, "--storage", postgres.replace(password, "wr0ng"))
    assert "authentication" in message
    assert "wr0ng" not in message


@pytest.mark.parametrize(
    "words",
    [
        "--storage postgresql://me:s3cret@{host}/db",
        "--storage postgresql://me:s3cret%40x@{host}/db",
        "--storage postgresql://me:x@s3cret@{host}/db",
        "--storage postgresql://{host}/db?password=s3cret",
        "--storage nosuch://me:s3cret@{host}/db",
        "--storage postgresql:/me:s3cret@{host}/db",
        "--storge postgresql://me:s3cret@{host}/db",
    ],
)
def test_no_message_shows_the_password(words, dse):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        captured = dse("study", *words.format(host=f"127.0.0.1:{closed.getsockname()[1]}").split(), code=2)
    assert "error" in captured.err
    assert "s3cret" not in str(captured)


def test_ctrl_c_at_any_line_of_a_write_stays_an_interrupt_and_leaves_a_journal_that_opens(tmp_path):
    def interrupt_at(lines):
        def trace(frame, event, _):
            if event == "line" and frame.f_code.co_name in ("append_logs", "acquire", "release") and not next(lines):
                raise KeyboardInterrupt
            return trace

        return trace

    path, tracer = tmp_path / "optuna.journal", sys.gettrace()
    for line in itertools.count():
        storage = open_journal(path)
        sys.settrace(interrupt_at(itertools.count(line, -1)))
        try:
            storage.create_new_study([optuna.study.StudyDirection.MINIMIZE], f"study {line}")
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(tracer)
    assert line > 1
    assert f"study {line}" in optuna.get_all_study_names(open_journal(path))
