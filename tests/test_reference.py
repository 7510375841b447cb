"""Agreement with QuaDRiGa channels, a separately written simulation and the published BEACHES results."""

from collections import defaultdict

import pytest
import torch
from helpers import read

from dse import evaluate_designs, load_scenario
from dse.channels import open_channel_file
from dse.nn import QAM, PowerControl, Uplink
from dse.receivers.results import straddles

QUICK = [("los_16qam", 8), ("nlos_qpsk", 16), ("nlos_16qam", 64)]
SLOW = [
    ("los_16qam", 1),
    ("los_16qam", 16),
    ("los_16qam", 64),
    ("los_qpsk", 1),
    ("los_qpsk", 16),
    ("los_qpsk", 64),
    ("nlos_qpsk", 4),
    ("nlos_qpsk", 64),
]
CASES = [*QUICK, *(pytest.param(*case, marks=pytest.mark.slow) for case in SLOW)]


def compare(folder, name, users, **changes):
    expected = [
        row for row in read(folder / "expected_losses.csv") if (row["scenario"], int(row["users"])) == (name, users)
    ]
    rows = evaluate_designs(
        load_scenario(name, users=users, **changes), [(row["q"], row["k"], row["antennas"]) for row in expected]
    )
    for theirs, ours in zip(expected, rows, strict=True):
        print(
            name,
            users,
            ours.design,
            theirs["loss_db"],
            f"{ours.loss_db:.3f} ± {ours.loss_ci_db:.3f} {ours.status}",
            theirs["ideal_snr_db"],
            f"{ours.ideal_snr_db:.2f}",
        )
    return [
        ({key: float(theirs[key] or 0) for key in ("loss_db", "loss_ci_db", "ideal_snr_db")}, ours)
        for theirs, ours in zip(expected, rows, strict=True)
    ]


def test_no_reference_row_is_left_out(reference_folder):
    assert {(row["scenario"], int(row["users"])) for row in read(reference_folder / "expected_losses.csv")} == {
        *QUICK,
        *SLOW,
    }


@pytest.mark.parametrize(("name", "users"), CASES)
def test_losses_on_quadriga_channels(name, users, reference_folder):
    file = reference_folder / f"quadriga_umi_{name.split('_')[0]}.mat"
    for theirs, ours in compare(reference_folder, name, users, channel={"file": str(file)}):
        allowed = 0 if ours.status == "unreachable" else theirs["loss_ci_db"] + ours.loss_ci_db + 0.02
        assert ours.loss_db == pytest.approx(theirs["loss_db"], abs=allowed), ours.design


@pytest.mark.parametrize(("name", "users"), CASES)
def test_the_built_in_channels_behave_like_quadriga(name, users, reference_folder):
    pairs = compare(reference_folder, name, users)
    expected_db = pairs[0][0]["ideal_snr_db"]
    row = pairs[0][1]
    if straddles(abs(row.ideal_snr_db - expected_db), row.snr_ci_db - row.loss_ci_db, 0.25):  # too rough to tell
        (row,) = evaluate_designs(load_scenario(name, users=users, precision_db=0.01), ["inf,inf,256"])
        print(name, users, "ideal", expected_db, f"{row.snr_db:.2f} ± {row.snr_ci_db:.2f}")
    assert row.ideal_snr_db == pytest.approx(expected_db, abs=0.25)
    for theirs, ours in pairs:
        if theirs["loss_db"] <= 3:
            assert ours.loss_db == pytest.approx(theirs["loss_db"], abs=0.05 + 0.05 * theirs["loss_db"]), ours.design


@pytest.mark.parametrize("users", [4, *(pytest.param(users, marks=pytest.mark.slow) for users in (2, 8))])
def test_the_built_in_planar_array_behaves_like_quadriga(users, reference_folder):
    systems = read(reference_folder / "expected_systems.csv")
    expected = [row for row in systems if (row["array_rows"], row["users"]) == ("16", str(users))]
    name = f"{expected[0]['file'].split('_')[2]}_{expected[0]['modulation']}"
    scenario = load_scenario(
        name, users=users, channel={"array_rows": 16}, target_rate=expected[0]["target_rate"] or None
    )
    rows = evaluate_designs(scenario, [(row["q"], row["k"], row["antennas"]) for row in expected])
    for theirs, ours in zip(expected, rows, strict=True):
        loss, width, ideal = (float(theirs[key]) for key in ("loss_db", "loss_ci_db", "ideal_snr_db"))
        print(
            name,
            users,
            ours.design,
            loss,
            f"{ours.loss_db:.3f} ± {ours.loss_ci_db:.3f}",
            ideal,
            f"{ours.ideal_snr_db:.2f}",
        )
        assert ours.ideal_snr_db == pytest.approx(ideal, abs=0.5)
        assert ours.loss_db == pytest.approx(loss, abs=width + ours.loss_ci_db + 0.05 + 0.05 * loss)


@pytest.mark.long
@pytest.mark.parametrize("link", range(5))
def test_links_that_are_not_clean(link, reference_folder):
    flaws = ("interferers", "interferer_db", "gain_error_db", "lost_bits")
    others = ("modulation", "users", "target_rate", "coverage", "pilot_symbols")
    links = defaultdict(list)
    for row in read(reference_folder / "expected_links.csv"):
        if not row["fft_bits"]:
            links[tuple(row[key] for key in ("file", *others, *flaws))].append(row)
    assert len(links) == 5
    expected = list(links.values())[link]
    settings, impairments = ({key: value for key in keys if (value := expected[0][key])} for keys in (others, flaws))
    channel = {"file": str(reference_folder / expected[0]["file"])}
    scenario = load_scenario("nlos_qpsk", channel=channel, impairments=impairments, **settings)
    rows = evaluate_designs(scenario, [(row["q"], row["k"], row["antennas"]) for row in expected])
    for theirs, ours in zip(expected, rows, strict=True):
        loss, width, ideal = (float(theirs[key]) for key in ("loss_db", "loss_ci_db", "ideal_snr_db"))
        print(
            scenario.summary, ours.design, loss, f"{ours.loss_db:.3f} ± {ours.loss_ci_db:.3f}", ideal, ours.ideal_snr_db
        )
        assert ours.loss_db == pytest.approx(loss, abs=width + ours.loss_ci_db + (0.05 if scenario.coverage else 0.02))
        assert ours.ideal_snr_db == pytest.approx(ideal, abs=0.1 + ours.snr_ci_db - ours.loss_ci_db)


@pytest.mark.parametrize("kind", ["los", "nlos"])
def test_published_beaches_results(kind, reference_folder, generator):
    file = open_channel_file(reference_folder / f"quadriga_umi_{kind}.mat")
    qam = QAM(16)
    channel = file.read(16, range(file.count(16))).to(torch.complex64)
    for row in (row for row in read(reference_folder / "published_beaches_ber.csv") if row["channel"] == kind):
        uplink = Uplink(estimator=row["estimator"], power_control=PowerControl(1))
        symbols = qam.random((len(channel), 16, 32), generator=generator)
        ber = (
            qam.bit_errors(uplink(channel, symbols, float(row["snr_db"]), generator=generator), symbols).double().mean()
            / 4
        )
        print(row, f"{ber / float(row['ber']) - 1:+.3f}")
        assert ber == pytest.approx(float(row["ber"]), rel=0.08), row
