"""The interactive view in a real browser, as report.html and as a tab of a real TensorBoard."""

import csv
import io
import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener
from xml.etree import ElementTree

import pytest

pytest.importorskip("selenium")
from helpers import (
    CHROMIUM,
    DRIVER,
    FORMULA,
    MARKUP,
    Browser,
    awkward_runs,
    eventually,
    made_up_run,
    only,
    outputs_of,
    stored,
    tensorboard,
)
from matplotlib.image import imread
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.select import Select
from tensorboard.plugins.core.core_plugin import DEFAULT_PORT

from dse import Controller, NoDesignError, front_figure, load_run, pareto_front
from dse.campaign.comparison import Comparison
from dse.campaign.views import run_view
from dse.report.events import Events, overview_folder
from dse.report.view.page import write_page
from dse.report.wording import where_to_look
from dse.search.pareto import at_load, cheapest_within

pytestmark = pytest.mark.long
RELEASED_EVENTS = Path(__file__).parent / "data" / "released_events"  # of `stored(path)`, as that release wrote them


@pytest.fixture(scope="module")
def browser():
    if not (CHROMIUM and DRIVER):
        pytest.skip("it needs chromium and chromedriver")
    browser = Browser()
    yield browser
    browser.driver.quit()


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.fixture(scope="module")
def runs(logs):
    return awkward_runs(logs)


@pytest.fixture(scope="module")
def run(runs):
    return runs.one


@pytest.fixture(scope="module")
def page(browser, runs, tmp_path_factory):
    """Gives a function that shows some of `runs` in a report of all."""
    path, folders = tmp_path_factory.mktemp("report") / "report.html", [run.path for run in vars(runs).values()]
    Comparison(folders).write([path], None)
    return lambda *shown: visit(browser, path.as_uri(), "", [folders.index(run.path) for run in shown], shown)


@pytest.fixture(scope="module")
def tab(browser, logs, runs, tmp_path_factory):
    """Gives a function that shows some runs of `logs` in TensorBoard."""

    def show(*shown):
        ids = [f"{run.path.name}/tensorboard/overview/:" for run in shown]
        visit(browser, address, "dse_fronts&p.dse_fronts.", ids, shown)

    with tensorboard(logs, tmp_path_factory.mktemp("scratch")) as address:
        yield show


def visit(browser, address, prefix, ids, shown):
    fragment = f"#{prefix}runs={quote(json.dumps(ids))}&visit={time.time_ns()}"  # a new one resets the view
    if browser.driver.current_url.startswith(address):  # which saves the seconds of loading it again
        browser.run("scrollTo(0, 0); top.location.hash = arguments[0]", fragment)
    else:
        browser.open(address + fragment)
    eventually(lambda: browser.texts(".run:not(.off) h1") == [run.path.name for run in shown])
    eventually(lambda: browser.texts("#choices .power") or browser.texts(".life"))


@pytest.fixture(params=["page", pytest.param("tab", marks=pytest.mark.slow)])
def show(request, browser):
    yield request.getfixturevalue(request.param)
    assert not browser.errors()


# Where the tab works in its own way, CI tests it too.
differs_in_the_tab = pytest.mark.parametrize(
    "show", ["page", pytest.param("tab", marks=pytest.mark.long)], indirect=True
)


def named(row):
    return ", ".join(f"{name} = {value}" for name, value in row.design._asdict().items()).replace("antennas", "B′")


def saved_rows(browser, folder):
    text = browser.saved("Save CSV", folder / "cheapest.csv").decode("utf-8-sig")
    return list(csv.DictReader(io.StringIO(text)))


def svg_texts(svg):
    return ["".join(node.itertext()) for node in svg.iterfind(".//{*}text")]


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
    tooltip = browser.hover(choice)
    assert f"q = {choice.q}, k = {choice.k}, B′ = {choice.antennas}, law = {MARKUP}" in tooltip
    assert f"SNR loss at 1% BER {choice.loss_db:.3f} ± 0.030 dB Power {choice.power_w:.3f} W" in tooltip
    assert "expander 0.0040 W RF and overhead 0.250 W Energy per bit" in tooltip
    assert MARKUP in browser.texts(".run")[0]
    assert "<i>one" in browser.texts("h1")[0]
    assert "mine receiver" in browser.texts(".title")[0]
    assert browser.texts(".assumptions")[0].startswith("Assumed: bits are uncoded")
    assert "fell short" in browser.texts(".verdict")[0]
    assert "more power on average" in browser.texts("#validation")[0]
    assert "(q, k, B′, law)" in browser.texts("#choices th")
    assert not browser.texts("main b, main i")
    assert not browser.errors()


@pytest.mark.long
def test_the_printed_address_opens_the_fronts_tab(browser, run, tmp_path):
    default = f"http://localhost:{DEFAULT_PORT}/"
    (printed,) = re.findall(r"http://\S+", where_to_look(run.path))
    assert printed.startswith(default)
    with tensorboard(run.path / "tensorboard", tmp_path) as address:
        browser.open(printed.replace(default, address))
        assert_it_picks(browser, run, 0.5)
        browser.driver.get("about:blank")


def test_the_page_gives_picks_design(browser, run):
    browser.open(run.path / "report.html")
    assert_it_answers(browser, run)
    assert browser.requests() == {(run.path / "report.html").as_uri()}
    exact = pareto_front(run.grid)[3].loss_db
    for budget in (exact, math.nextafter(exact, 0), -1, 9):
        assert_it_picks(browser, run, budget)


def test_runs_overlay_with_a_ratio_only_for_one_metric(browser, dse, tmp_path):
    first, better = stored(tmp_path / "first"), stored(tmp_path / "better", shift_db=-2, pilots="quantized")
    dse("report", first.path, better.path, "--out", "both.html", "--max-loss", 1)
    browser.open(tmp_path / "both.html")
    ratio = Controller(better.path).pick(4, 1).power_w / Controller(first.path).pick(4, 1).power_w
    assert [row["ratio"] for row in browser.choices()[:2]] == ["base", f"{ratio:#.3g}×"]
    assert browser.texts("#settings td") == ["pilots", "ideal", "quantized"]
    assert browser.run("return plot.layout.xaxis.range[0]") < min(row.loss_db for row in better.grid) < -1.5

    dse("report", first.path, stored(tmp_path / "strict", target_ber=0.001).path, "--out", "both.html")
    browser.open(tmp_path / "both.html")
    assert "1% BER; SNR loss at 0.1% BER" in browser.texts("#warning")[0]
    assert not browser.texts(".ratio")


def test_the_page_has_the_users_title_and_labels_as_text(browser, dse, runs, tmp_path):
    labels = ["--label", "<i>ours", "--label", "theirs"]
    dse("report", runs.crowded.path, runs.halves.path, "--title", MARKUP, *labels, "--out", "named.html")
    browser.open(tmp_path / "named.html")
    assert browser.driver.title == MARKUP
    assert browser.texts("h1") == [MARKUP, "<i>ours", "theirs"]
    assert [row["run"] for row in saved_rows(browser, tmp_path)] == ["<i>ours", "theirs"]
    assert svg_texts(ElementTree.fromstring(browser.saved("Save SVG", tmp_path / "fronts.svg")))[0] == MARKUP


def test_switches_and_dominated_designs(browser, page, run):
    page(run)
    browser.switch("load 4")
    assert [row["users"] for row in browser.choices()] == ["16"]
    dots = "return plot.data.filter(trace => trace.name === 'dominated').flatMap(trace => trace.y)"
    assert not browser.run(dots)
    browser.switch("showDominated")
    dominated = [row for row in run.grid if row.users == 16 and row not in pareto_front(run.grid) and row.loss_db < 3]
    assert browser.run(dots) == pytest.approx([row.power_w for row in dominated], rel=1e-5)


def test_hovering_gives_the_nearest_design_and_not_the_largest_marker(browser, show, runs):
    show(run := runs.crowded)
    for row in run.grid:
        assert named(row) in browser.hover(row)
    assert "search's front" in browser.hover(run.trials[0])


def test_details_have_the_digits_of_the_tables(browser, show, runs):
    show(run := runs.halves)
    for record, row in zip(csv.DictReader((run.path / "grid.csv").read_text().splitlines()), run.grid, strict=True):
        columns = ("loss_db", "loss_ci_db", "power_w", "adc_power_w", "eq_power_w", "energy_pj_per_bit")
        assert re.findall(r"\d+\.\d+", browser.hover(row)) == [f"{float(record[name]):.3f}" for name in columns]


def test_the_budget_takes_a_comma_and_small_steps(browser, show, run):
    show(run)
    browser.set_budget("0,3")
    assert browser.choices()[0]["design"] == str(Controller(run.path).pick(4, 0.3).design)
    for keys, budget in ((Keys.UP, "0.31"), (Keys.DOWN * 2, "0.29"), (Keys.PAGE_UP, "0.39")):
        browser.press(keys)
        assert browser.run("return [budget.value, slider.value]") == [budget] * 2
    for text in ("0,1,5", "1 5", "much", Keys.DELETE):
        browser.set_budget(text)
        assert browser.texts("#choices") == ["Give the budget as one number of dB, such as 0.5."]


def test_a_zoomed_plot_pans_again_and_again_and_says_when_it_is_empty(browser, show, run):
    show(run)
    home = browser.ranges()
    browser.drag((0.1, 0.1), (0.6, 0.9))
    for _ in range(2):
        left, right, *up = browser.ranges()
        browser.drag((0.5, 0.5), (0.3, 0.5))
        shift = 0.2 * (right - left)
        assert browser.ranges() == pytest.approx([left + shift, right + shift, *up], abs=0.01)
    browser.double_click()
    assert browser.ranges() == home

    hint = browser.driver.find_element("id", "empty")
    for _ in range(6):
        browser.click("+")
        assert not hint.is_displayed()
    browser.click("Zoom")
    browser.drag((0.8, 0.8), (0.9, 0.9))
    assert hint.text.startswith("No design lies in this part")
    browser.click("Reset")
    assert browser.ranges() == home
    assert not hint.is_displayed()


def test_zooming_in_keeps_the_budget_and_its_designs_in_view(browser, page, run):
    page(run)
    browser.set_budget(0.6)
    choices = [Controller(run.path).pick(users, 0.6) for users in run.scenario.users]
    for _ in range(4):
        before = browser.ranges()
        browser.click("+")
        left, right, bottom, top = browser.ranges()
        assert right - left == pytest.approx((before[1] - before[0]) / 2)
        assert top - bottom <= before[3] - before[2] + 1e-9
        assert left < 0.6 < right
        assert all(left < choice.loss_db and bottom < math.log10(choice.power_w) < top for choice in choices)


def test_the_slider_steps_as_the_field_does(browser, page, run):
    page(run)
    slider = browser.driver.find_element("id", "slider")
    for key, budget in ((Keys.PAGE_UP, "0.6"), (Keys.RIGHT, "0.61"), (Keys.PAGE_DOWN, "0.51"), (Keys.DOWN, "0.5")):
        slider.send_keys(key)
        browser.settle()
        assert browser.run("return [budget.value, slider.value]") == [budget] * 2


def test_the_arrow_keys_pass_over_dominated_designs(browser, page, run):
    page(run)
    browser.switch("showSearch")
    browser.switch("showDominated")
    front = pareto_front(only(run, 4).grid)
    cheaper = [row for row in front if row.loss_db > 0.5]
    browser.driver.find_element("id", "plot").send_keys(Keys.ESCAPE, Keys.RIGHT)  # from the cheapest within 0.5 dB
    for row in cheaper[:-6:-1]:
        browser.press(Keys.RIGHT)
        assert f"grid's front {named(row)}" in browser.details()
    browser.press(Keys.UP)
    assert browser.details().startswith("U = 16 · grid's front")


def test_a_run_keeps_its_line_when_another_leaves(browser, page, runs):
    def lines():
        return browser.run("return plot.data.filter(trace => trace.line).map(({ line }) => [line.dash, line.color])")

    page(runs.crowded, runs.strict)  # with one load, so that the colours tell them apart too
    first, second = lines()
    assert set(first).isdisjoint(second)
    browser.driver.find_element("xpath", "//h1[.='crowded']").click()
    assert lines() == [second]
    browser.reload()
    assert lines() == [second]
    browser.driver.find_element("xpath", "//h1[.='crowded']").click()
    assert lines() == [first, second]


def test_the_ratios_base_can_be_chosen_and_stays(browser, page, runs):
    def ratios():
        return [row["ratio"] for row in browser.choices() if row["users"] == "4"]

    page(runs.one, runs.crowded, runs.halves)
    watts = [cheapest_within(at_load(run.grid, 4), 0.5).power_w for run in (runs.one, runs.crowded, runs.halves)]
    assert ratios()[0] == "base"
    Select(browser.driver.find_element("css selector", "#base select")).select_by_visible_text("halves")
    expected = [f"{watts[0] / watts[2]:#.3g}×", f"{watts[1] / watts[2]:#.3g}×", "base"]
    assert ratios() == expected
    browser.driver.find_element("xpath", "//h1[.='<i>one']").click()
    assert ratios() == expected[1:]
    assert "base=" in browser.driver.current_url


def test_files_of_runs_with_different_targets_have_each_target_and_the_warning(browser, page, runs, tmp_path):
    page(runs.crowded, runs.strict)
    (warning,) = browser.texts("#warning")
    assert "cannot be compared" in warning
    rows = saved_rows(browser, tmp_path)
    assert [row["loss_target"] for row in rows] == ["SNR loss at 1% BER", "SNR loss at 0.1% BER"]
    assert all(row["note"].startswith(warning) for row in rows)
    svg = ElementTree.fromstring(browser.saved("Save SVG", tmp_path / "fronts.svg"))
    text = "".join(svg_texts(svg))
    assert all(part in text for part in (warning, "crowded (SNR loss at 1% BER)", "strict (SNR loss at 0.1% BER)"))
    pixels = imread(io.BytesIO(browser.saved("Save PNG", tmp_path / "fronts.png")))
    assert (abs(255 * pixels[:300, :, :3] - (0xB4, 0x23, 0x18)) < 1).all(-1).sum() > 1000  # the warning's red


@differs_in_the_tab
def test_nine_knobs_can_be_read_in_a_small_window(browser, show, runs):
    show(run := runs.ports)
    with browser.window(800, 600):
        assert browser.run(
            "return [...document.querySelectorAll('.scrolls')].every(n => n.scrollWidth <= n.clientWidth)"
        )
        rows = browser.driver.find_elements("css selector", "tr.choice")
        for users, row, shown in zip(run.scenario.users, rows, browser.choices(), strict=True):
            choice = cheapest_within(at_load(run.grid, users), 0.5)
            assert shown["design"] == str(tuple(choice.design))
            assert named(choice).endswith("B′ = 64, " + " ".join(shown["further"].split()))
            browser.run("arguments[0].focus()", row)
            browser.settle()
            assert named(choice) in browser.details()
            assert "fft_word = " in browser.details()
            assert browser.is_in_sight("#tooltip")
            assert browser.is_in_sight("tr.choice:focus")
        browser.run("scrollBy(0, 100)")  # the focused row stays in the window
        browser.settle()
        assert browser.is_in_sight("#tooltip")


def test_a_pruned_design_is_marked_as_rough(browser, page, runs):
    page(run := runs.ports)
    assert "pruned" not in browser.texts("#caption")[0]
    browser.switch("showDominated")
    assert "Pale crosses were pruned" in browser.texts("#caption")[0]
    assert "1.500 ± 0.300 dB (pruned, so rough)" in browser.hover(run.grid[-1])
    crosses = "return plot.data.flatMap(({ x, marker }) => x.filter((_, index) => marker.symbol[index] === 'x'))"
    assert browser.run(crosses) == [1.5]


def test_every_load_has_its_own_colour(browser, show, runs):
    show(runs.loads)
    strokes = "return [...document.querySelectorAll(arguments[0])].map(node => getComputedStyle(node).stroke)"
    lines = browser.run(strokes, "#plot .js-line")
    assert len(set(lines)) == 20
    assert browser.run(strokes, "#switches path") == browser.run(strokes, "#choices path") == lines


def test_every_load_has_its_own_colour_in_a_figure(tmp_path):
    run, _ = made_up_run(tmp_path, users=[*range(1, 21)], space={"q": [4], "k": [4], "antennas": [32]})
    assert len({line.get_color() for line in front_figure("loads", run.grid).axes[0].lines}) == 20


def test_a_missing_ratio_has_its_reason(browser, show, runs):
    show(runs.poor, runs.one)
    browser.set_budget(1)
    none, at_4, at_16 = browser.choices()
    assert "No ratio: 0 poor has no design within 1 dB." in at_4["note"]
    assert "No ratio: 0 poor has no results for U = 16." in at_16["note"]
    assert at_4["ratio"] == at_16["ratio"] == "none"
    assert none["none"].startswith("No design meets 1 dB: the least loss is 2.")


@differs_in_the_tab
def test_the_address_keeps_the_budget_the_zoom_and_the_switches(browser, show, runs):
    def seen():
        switches = "return [...document.querySelectorAll('input:checked')].map(node => node.dataset.key)"
        return browser.run("return budget.value"), browser.ranges(), browser.run(switches), browser.choices()

    show(runs.one, runs.formula)
    browser.set_budget(1.25)
    browser.drag((0.1, 0.1), (0.6, 0.9))
    for key in ("load 4", "showSearch", "showDominated"):
        browser.switch(key)
    browser.driver.find_element("xpath", "//h1[.='<i>one']").click()
    before = seen()
    assert len(before[-1]) == 1
    browser.reload()
    eventually(lambda: seen() == before, 10)  # TensorBoard may give the runs one by one


def test_the_address_follows_a_quick_run_of_changes_at_once(browser, page, run):
    page(run)
    address = browser.driver.execute_async_script("""
        for (let step = 1; step <= 20; step++) {
          budget.value = step;
          budget.dispatchEvent(new Event("input", { bubbles: true }));
          await new Promise(requestAnimationFrame);
        }
        setTimeout(() => arguments[0](location.hash));""")
    assert "budget=20" in address


def test_a_damaged_address_changes_nothing(browser, page, run):
    page(run)
    before = browser.ranges(), browser.choices()
    browser.run("location.hash += '&budget=<b>&x=1_1&y=0_1e9&hide=%&grid&drag=lasso'")
    browser.settle()
    assert (browser.ranges(), browser.choices()) == before
    assert not browser.errors()


@differs_in_the_tab
def test_saved_files_have_what_is_shown_and_text_stays_text(browser, show, runs, tmp_path):
    show(runs.poor, runs.formula)
    browser.switch("load 16")
    browser.set_budget(1)
    none, found = saved_rows(browser, tmp_path)
    choice = Controller(runs.formula.path).pick(4, 1)
    assert (found["run"], found["law"]) == (f"'{FORMULA}", '\'-"x"\x01')
    for name in ("users", "max_loss_db", "q", "k", "antennas", "power_w", "loss_db", "loss_ci_db"):
        assert float(found[name]) == getattr(choice, name)
    assert (none["power_w"], none["note"][:20]) == ("", "No design meets 1 dB")

    content = browser.saved("Save SVG", tmp_path / "fronts.svg")
    svg = ElementTree.fromstring(content)
    texts = svg_texts(svg)
    assert {"SNR loss (dB)", "Power (W)", "U = 4"} <= set(texts)
    assert "U = 16" not in texts
    assert MARKUP in "".join(texts)
    assert any(text.startswith(f"{FORMULA}: ") for text in texts)
    assert len(svg.findall(".//{*}path[@class='js-line']")) == 2
    assert not re.search(rb"url\([^#]", content)

    pixels = imread(io.BytesIO(browser.saved("Save PNG", tmp_path / "fronts.png")))
    assert pixels.shape[:2] == (3 * int(svg.get("height")), 3 * int(svg.get("width")))
    assert (abs(255 * pixels[:1200, :, :3] - (0xE6, 0x9F, 0)) < 1).all(-1).sum() > 1000  # the second run's front


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="it needs pdftotext")
@differs_in_the_tab
def test_paper_gets_the_whole_plot_and_the_whole_table(browser, show, runs):
    show(runs.loads)
    text = subprocess.check_output(["pdftotext", "-layout", "-", "-"], input=browser.printed()).decode()
    assert len(re.findall(r"\(4, 4, 32\) +\d", text)) == 20
    assert re.search(r"Cheapest within +0.5 +dB", text)
    assert re.search(r" 2\.5 +3\n\s+SNR loss \(dB\)\s+U ?= ?1 ", text)  # the axis to its end, and a legend
    assert "Dominated designs" not in text


def test_the_keyboard_alone_gives_details_and_pans(browser, show, run):
    def tab_to(selector):
        focused = "return document.activeElement.matches(arguments[0])"
        assert any(browser.press(Keys.TAB) or browser.run(focused, selector) for _ in range(9))

    show(run)
    browser.driver.find_element("css selector", "[data-key=showSearch]").send_keys(Keys.SPACE)
    tab_to("#plot")
    front = pareto_front(only(run, 4).grid)
    place = next(index for index, row in enumerate(front) if row.loss_db <= 0.5)
    assert named(front[place]) in browser.details()
    browser.press(Keys.LEFT)
    assert named(front[place + 1]) in browser.details()
    browser.press(Keys.UP)
    assert browser.details().startswith("U = 16")

    browser.press("+")
    left, right, *up = browser.ranges()
    browser.press(Keys.SHIFT, Keys.RIGHT, Keys.RIGHT)
    shift = 0.3 * (right - left)
    assert browser.ranges() == pytest.approx([left + shift, right + shift, *up])
    browser.press("0")
    assert browser.ranges()[1] - browser.ranges()[0] == pytest.approx(2 * (right - left))

    tab_to("tr.choice")
    assert named(front[place]) in browser.details()


@differs_in_the_tab
def test_a_trial_off_the_grid_can_be_the_cheapest_with_its_vectors(browser, show, runs, tmp_path):
    show(run := runs.vectors)
    q, k, _ = run.trials[0].design
    label = f"[256 values, 2 to 4, mean {sum(q) / 256:.3g}]"
    assert browser.choices()[0]["design"] == f"({label}, {k}, 30)"
    assert f"cheapest within the budget q = {label}, k = {k}," in browser.hover(run.trials[0])
    assert "q = [256 values, all 5]" in browser.hover(run.grid[-1])
    assert browser.texts(".whole p") == [f"q = {q}"]
    assert browser.run("return [...document.querySelectorAll('.scrolls')].every(n => n.scrollWidth <= n.clientWidth)")
    (saved,) = saved_rows(browser, tmp_path)
    assert (saved["q"], saved["k"]) == (str(q), str(k))


@pytest.mark.long
def test_the_events_of_the_last_release_still_show(browser, tab, logs, tmp_path):
    old = stored(tmp_path / "old")
    shutil.copytree(RELEASED_EVENTS, logs / "old" / "tensorboard" / "overview")
    tab(old)
    assert_it_picks(browser, old, 0.5)
    choice = Controller(old.path).pick(16, 0.5)
    assert named(choice) in browser.hover(choice)
    assert repr(choice.power_w) in browser.saved("Save CSV", tmp_path / "cheapest.csv").decode()
    assert not browser.errors()


SLOW_STUDY = """
import os, signal, sys
import dse, dse.report.view.pulse
from dse.campaign.outputs import Outputs

dse.report.view.pulse._BEAT_S = 0.1
Outputs.show_trials = lambda *_, **__: os.kill(os.getpid(), signal.SIGSTOP)  # as slow as a run can be
dse.run_study(dse.load_scenario(sys.argv[1], evaluator="analytic"), out=sys.argv[2], progress=False)
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
def test_a_killed_study_shows_as_stopped_and_a_slow_one_as_running(browser, tab, logs, small_file, tmp_path):
    def life():
        return "".join(browser.texts(".life"))

    page, root = logs / "killed" / "report.html", Path(__file__).parents[1]
    study = subprocess.Popen([sys.executable, "-c", SLOW_STUDY, small_file, page.parent], cwd=root, process_group=0)
    try:
        assert os.WIFSTOPPED(os.waitpid(study.pid, os.WUNTRACED)[1])
        frozen = page.read_bytes()[:100]
        eventually(lambda: page.read_bytes()[:100] != frozen)
        tab(load_run(page.parent))
        assert life() == "It is running."
        shutil.copy(page, tmp_path / "slow.html")
    finally:
        os.killpg(study.pid, signal.SIGKILL)
        study.wait()
    eventually(lambda: life().startswith("The run stopped on"))
    browser.open(page)
    assert life().startswith("The run stopped on")
    assert browser.texts(".none") == ["The run stopped before this load."] * 2
    browser.open(tmp_path / "slow.html")
    assert life().startswith("It was running on")


def test_a_run_that_ends_early_or_falls_silent_shows_as_stopped(browser, tmp_path):
    run, manifest = made_up_run(tmp_path / "run")
    manifest.complete = False
    outputs, page = outputs_of(only(run, 4), manifest), run.path / "report.html"
    # What a power cut leaves, some minutes later
    old = re.sub(rb"(?<=dse running )\d+", b"%d" % (time.time() - 200), page.read_bytes(), count=1)
    (tmp_path / "silent.html").write_bytes(old)
    browser.open(tmp_path / "silent.html")
    assert browser.texts(".life")[0].startswith("The run has stopped, unless this is a copy")
    assert browser.texts(".none") == ["The run stopped before this load."]

    outputs.close()
    write_page(tmp_path / "report.html", [run_view(only(run, 4), manifest, "run")])
    browser.open(tmp_path / "report.html")
    assert browser.texts(".life")[0].startswith("The run stopped on")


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

        shutil.copytree(RELEASED_EVENTS, tmp_path / "runs" / 'a"b')  # the data server fails on this name, and only it
        eventually(lambda: 'a"b' in browser.texts("h1") or "1 of the runs are not" in browser.texts("#status")[0])


def test_the_tab_opens_before_the_first_study_and_draws_each_new_one(browser, runs, tmp_path):
    def plotted():
        return browser.texts(".run:not(.off) h1")

    def add_finished(name):
        shutil.copytree(runs.crowded.path / "tensorboard", logs / name / "tensorboard")

    logs = tmp_path / "runs"
    with tensorboard(logs, tmp_path / "scratch") as address:
        browser.open(address, wait_for="#status:not(:empty)")
        assert "hold no run of dse yet" in browser.texts("#status")[0]
        add_finished("a")
        add_finished("b")
        eventually(lambda: plotted() == ["a", "b"])
        browser.switch("run a/tensorboard/overview/:")

        for letter in "cdefghijkl":
            add_finished(letter)
        new, manifest = made_up_run(logs / "new")
        manifest.complete = False
        outputs = outputs_of(only(new, 4), manifest)
        eventually(lambda: len(browser.texts(".run")) == 13 and "new" in plotted())
        assert "b" in plotted()
        assert "a" not in plotted()

        outputs.close()
        long_ago = int(time.time()) - 200  # what is left some minutes after the run and its watcher were killed
        (overview_folder(new.path) / "pulse.txt").write_text(f"dse running {long_ago}")
        browser.open(address)
        assert plotted() == ["new"]
        assert browser.texts(".life")[0].startswith("The run has stopped")
        assert browser.texts(".none") == ["The run stopped before this load."]
        for size in ((1400, 800), (800, 600)):
            with browser.window(*size):
                assert all(browser.is_in_sight(part) for part in (".run:not(.off) h1", ".life", "#metric"))
        browser.driver.get("about:blank")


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
