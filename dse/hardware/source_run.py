"""The checks of a run that a design is exported from."""

import logging
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from dse.campaign.description import describe, modules_digest
from dse.campaign.manifest import SAMPLES_VERSION, Manifest
from dse.errors import InputError
from dse.receivers.design import Design
from dse.statistics.experiment import Experiment

_log = logging.getLogger(__name__)
_COUNTS = "counts.sqlite"
_MOST_DIFFERENCES = 3  # that a refusal lists


def check_same_run(stored: Manifest, experiment: Experiment) -> None:
    """Refuse an experiment with other settings, files or code than the run's. It must have the run's loads."""
    if stored.receiver.own and not experiment.has_own_receiver:
        raise _code_is_missing("receiver")
    if stored.environment and not experiment.environment:
        raise _code_is_missing("environment")
    wanted = describe(stored.command, experiment)
    wanted.inputs = stored.inputs | wanted.inputs  # with its command's own arguments
    differences = stored.differences(wanted)
    if differences:
        raise InputError(f"the run was measured with other settings: {'; '.join(differences[:_MOST_DIFFERENCES])}.")
    if modules_digest(stored) != wanted.receiver.modules_digest:
        raise InputError(
            f"the run was measured with other modules than receiver '{wanted.receiver.name}' has now. "
            "Run its command again."
        )


def _code_is_missing(flag: str) -> InputError:
    return InputError(f"the run was measured with a user's {flag}, and its folder holds no code. Give --{flag} again.")


def check_counts(folder: Path, stored: Manifest, experiment: Experiment, design: Design, users: int) -> None:
    """Refuse a run whose counts of a design and of the ideal receiver, at one of its loads, do not come out again."""
    if stored.samples_version < SAMPLES_VERSION:
        _log.warning("Warning: %s has the samples of an old format, so its losses are used unchecked.", folder)
        return
    experiment.build([design], [users])
    with TemporaryDirectory() as scratch:
        # The run may be read-only, or in use. With its journal, SQLite undoes half a save in the copy.
        for path in folder.glob(f"{_COUNTS}*"):
            shutil.copyfile(path, Path(scratch, path.name))
        counts_hold = experiment.changed(users=users).counts_hold(Path(scratch, _COUNTS))
    if not counts_hold:
        raise InputError(
            f"today's code gives other counts than those that {folder} has stored, so its losses do not hold. "
            "Run its command again, which simulates it afresh. Or export the design without the run."
        )
