"""Designs that name their FFT's word, beside designs that leave it out."""

from dse import evaluate_designs, load_scenario

SCENARIO = load_scenario(
    "nlos_qpsk",
    antennas=16,
    users=1,
    precision_db=0.5,
    unreachable_db=6,
    ofdm={"fft_size": 16, "subcarriers": 12, "group": 2, "fft": "fixed"},
)
DESIGN = "4,4,16,fft_bits=4,group=2"


def test_all_rows_name_their_word_and_a_counterpart_keeps_it():
    rows = evaluate_designs(SCENARIO, [DESIGN, f"{DESIGN},fft_word=5"], against_receiver="paper")
    assert [row.knobs["fft_word"] for row in rows] == [7, 5]
    assert [row.loss_db for row in rows] == [0, 0]
