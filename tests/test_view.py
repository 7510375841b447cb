"""The interactive view in a real browser, as report.html and as a tab of a real TensorBoard."""

import json
import math
from urllib.request import ProxyHandler, build_opener

import pytest

pytest.importorskip("selenium")
from browser import CHROMIUM, DRIVER, Browser, eventually, tensorboard
from made_up_runs import made_up_run, only, outputs_of, stored

from dse import Controller, NoDesignError, pareto_front
from dse.report.events import Events

MARKUP = "</script><b>$\\x$ &amp;"


@pytest.fixture(scope="module")
def browser():
    if not (CHROMIUM and DRIVER):
        pytest.skip("it needs chromium and chromedriver")
    browser = Browser()
    yield browser
    browser.driver.quit()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    own = {"knobs": {"law": [MARKUP, "plain"]}, "own_w": {"expander": 0.004}, "receiver": "mine"}
    return stored(tmp_path_factory.mktemp("runs") / "<i>one", description=MARKUP, power={"overhead_w": 0.25}, **own)


def assert_it_picks(browser, run, budget):
    browser.set_budget(budget)
    controller = Controller(run.path)
    for users, shown in zip(run.scenario.users, browser.choices(), strict=True):
        try:
            choice = controller.pick(users, budget)
        except NoDesignError as error:
            assert shown["none"].split(": ")[1] == str(error).split(": ")[1]
        else:
            expected = (str(choice.design), f"{choice.power_w:.3f}", choice.note)
            assert (shown["design"], shown["power"], shown["note"]) == expected


def assert_it_answers(browser, run):
    assert_it_picks(browser, run, 1.5)
    assert_it_picks(browser, run, 0.5)
    choice = Controller(run.path).pick(16, 0.5)
    tooltip = " ".join(browser.hover(choice.loss_db, choice.power_w).split())
    assert f"q = {choice.q}, k = {choice.k}, B′ = {choice.antennas}, law = {MARKUP}" in tooltip
    assert f"SNR loss at 1% BER {choice.loss_db:.3f} ± 0.030 dB Power {choice.power_w:.3f} W" in tooltip
    assert tooltip.endswith("expander 0.0040 W RF and overhead 0.250 W")
    assert MARKUP in browser.texts(".run")[0]
    assert "<i>one" in browser.texts("h1")[0]
    assert "mine receiver" in browser.texts(".title")[0]
    assert "fell short" in browser.texts(".verdict")[0]
    assert not browser.texts("main b, main i")
    assert not browser.errors()


def test_the_page_gives_picks_design(browser, run):
    browser.open(run.path / "report.html")
    assert_it_answers(browser, run)
    assert browser.requests() == {(run.path / "report.html").as_uri()}
    exact = pareto_front(run.grid)[3].loss_db
    for budget in (exact, math.nextafter(exact, 0), -1, 9):
        assert_it_picks(browser, run, budget)


def test_switches_and_dominated_designs(browser, run):
    browser.open(run.path / "report.html")
    browser.switch("load 4")
    assert [row["users"] for row in browser.choices()] == ["16"]
    dots = "return plot.data.filter(trace => trace.name === 'dominated').flatMap(trace => trace.y)"
    assert not browser.run(dots)
    browser.switch("showDominated")
    dominated = [row for row in run.grid if row.users == 16 and row not in pareto_front(run.grid) and row.loss_db < 3]
    assert browser.run(dots) == pytest.approx([row.power_w for row in dominated], rel=1e-5)


def test_runs_overlay_with_a_ratio_only_for_one_metric(browser, dse, tmp_path):
    first, better = stored(tmp_path / "first"), stored(tmp_path / "better", shift_db=-2, pilots="quantized")
    dse("report", first.path, better.path, "--out", "both.html", "--max-loss", 1)
    browser.open(tmp_path / "both.html")
    ratio = Controller(better.path).pick(4, 1).power_w / Controller(first.path).pick(4, 1).power_w
    assert [row["ratio"] for row in browser.choices()[:2]] == ["", f"{ratio:#.3g}×"]
    assert browser.texts("#settings td") == ["pilots", "ideal", "quantized"]
    assert browser.run("return plot.layout.xaxis.range[0]") < min(row.loss_db for row in better.grid) < -1.5

    dse("report", first.path, stored(tmp_path / "strict", target_ber=0.001).path, "--out", "both.html")
    browser.open(tmp_path / "both.html")
    assert "1% BER; SNR loss at 0.1% BER" in browser.texts("#warning")[0]
    assert not browser.texts(".ratio")


@pytest.mark.parametrize("loader", ["auto", "false"])  # the data server where there is one, and Python
@pytest.mark.long
def test_the_tab_follows_a_run_and_gives_picks_design(browser, run, tmp_path, loader):
    live, manifest = made_up_run(tmp_path / "runs" / "live", target_rate=0.5, shift_db=4)
    outputs = outputs_of(only(live), manifest)
    with tensorboard(tmp_path / "runs", tmp_path / "scratch", "--load_fast", loader) as address:
        browser.open(address)
        assert [row["none"] for row in browser.choices()] == ["No results yet."] * 2
        assert browser.run("return fetch('part?run=gone&tag=:run').then((answer) => answer.status)") == 204
        outputs.show_trials(live.trials[:5])
        eventually(lambda: "tried 5 designs" in browser.choices()[0]["note"])
        assert "design" in browser.choices()[0]  # the budget starts where there is one

        outputs_of(only(live, 4), manifest)  # another process resumes it
        (tmp_path / "runs" / run.path.name).symlink_to(run.path)
        eventually(lambda: "lacks U = 16." in "".join(browser.texts(".run")) and len(browser.choices()) == 4)
        assert "at a rate of 0.5" in browser.texts("#warning")[0]
        assert not browser.texts(".ratio")

        browser.switch("run live/tensorboard/overview/:")
        assert_it_answers(browser, run)
        assert all(url.startswith(address) for url in browser.requests())


def test_the_tab_is_inactive_on_other_logs_and_loads_nothing_heavy(tmp_path, monkeypatch):
    Events(tmp_path / "logs").curves(1, {"accuracy": [(1, 0.5)]})
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")

    def tabs():
        with build_opener(ProxyHandler({})).open(address + "data/plugins_listing") as answer:
            return listed if (listed := json.load(answer))["scalars"]["enabled"] else None

    with tensorboard(tmp_path / "logs", tmp_path / "scratch") as address:
        assert not eventually(tabs)["dse_fronts"]["enabled"]
    loaded = {
        line.split("|")[-1].strip() for line in (tmp_path / "scratch" / "tensorboard.log").read_text().splitlines()
    }
    assert "dse.report.view.assets" in loaded
    assert not loaded & {"torch", "plotly", "matplotlib", "pydantic", "optuna"}
