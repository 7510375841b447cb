"""A headless Chromium and a real TensorBoard, both on loopback."""

import base64
import json
import math
import os
import re
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.common.keys import Keys

ROOT = Path(__file__).parents[2]
CHROMIUM, DRIVER = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--disable-dev-shm-usage", "--window-size=1400,900"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def eventually(probe, seconds=60):
    """Return the first true answer. The limit only ends a test that would hang."""
    end = time.monotonic() + seconds
    while not (answer := probe()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.15)
    return answer


@contextmanager
def tensorboard(logdir, scratch, *flags):
    """Yield the address of a TensorBoard that finds the entry point of pyproject.toml, installed or not."""
    points = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]["tensorboard_plugins"]
    info = scratch / "uplink_dse-0.dist-info"
    info.mkdir(parents=True, exist_ok=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: uplink-dse\nVersion: 0\n")
    (info / "entry_points.txt").write_text(
        "[tensorboard_plugins]\n" + "".join(f"{n} = {v}\n" for n, v in points.items())
    )
    paths = [scratch, ROOT, *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths)), "TMPDIR": str(scratch)}
    words = ["--logdir", logdir, "--host", "127.0.0.1", "--port", "0", "--reload_interval", "1", *flags]
    log = scratch / "tensorboard.log"
    with log.open("w") as file:
        command = [sys.executable, "-m", "tensorboard.main", *words]
        process = subprocess.Popen(command, env=environment, stdout=file, stderr=file)

    def address():
        assert process.poll() is None, log.read_text()
        return re.search(r"http://127\.0\.0\.1:\d+/", log.read_text())

    try:
        yield eventually(address)[0]
    finally:
        process.terminate()
        process.wait()


class Browser:
    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location = CHROMIUM
        for flag in FLAGS + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(DRIVER))
        self.run = self.driver.execute_script

    def open(self, address, *, wait_for="tr.choice"):
        """Open a report's file, the Fronts tab of a TensorBoard, or an address that either has had."""
        self.driver.get("about:blank")
        self.errors(), self.requests()
        address = address.absolute().as_uri() if isinstance(address, Path) else address
        self.driver.get(address + "#dse_fronts" * address.endswith("/"))
        self._enter(wait_for)

    def reload(self):
        self.driver.refresh()
        self._enter()

    def _enter(self, wait_for="tr.choice"):
        if self.driver.current_url.startswith("http"):
            self.driver.switch_to.frame(eventually(lambda: self.driver.find_elements("css selector", "iframe"))[0])
        eventually(lambda: self.texts(wait_for))

    def texts(self, selector):
        return self.run("return [...document.querySelectorAll(arguments[0])].map(n => n.textContent)", selector)

    def switch(self, key):
        self.driver.find_element("css selector", f'[data-key="{key}"]').click()

    def settle(self):
        self.driver.execute_async_script("requestAnimationFrame(() => setTimeout(arguments[0]))")

    def set_budget(self, text):
        self.driver.find_element("id", "budget").send_keys(Keys.CONTROL, "a", Keys.NULL, str(text))
        self.settle()

    def choices(self):
        """Return each row of the table as its cells' texts by their class, with the note below it."""
        return self.run("""
            const rows = [];
            for (const row of document.querySelectorAll("#choices tbody tr")) {
              if (row.className === "choice") rows.push({ note: "" });
              for (const cell of row.cells) if (cell.className) rows.at(-1)[cell.classList[0]] = cell.textContent;
            }
            return rows;""")

    def is_in_sight(self, selector):
        """Tell whether the whole element lies in the window, and in each box that scrolls around it."""
        script = """
            const node = document.querySelector(arguments[0]);
            const own = node.getBoundingClientRect();
            const boxes = [{ left: 0, top: 0, right: innerWidth, bottom: innerHeight }];
            for (let outer = node.parentElement; outer; outer = outer.parentElement) {
              if (getComputedStyle(outer).overflowY !== "visible") boxes.push(outer.getBoundingClientRect());
            }
            const holds = (box) =>
              box.left <= own.left && box.top <= own.top && own.right <= box.right && own.bottom <= box.bottom;
            return own.height > 0 && boxes.every(holds);"""
        return self.run(script, selector)

    @contextmanager
    def window(self, width, height):
        """Give the page this many pixels for a while."""
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        try:
            self.settle()
            yield
        finally:
            self.driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})

    def ranges(self):
        """Return the axes' ends, in dB and in decades of watts."""
        return self.run("return [...plot.layout.xaxis.range, ...plot.layout.yaxis.range]")

    def _pixel(self, across, up):
        """Return where shares of the axes are in the window."""
        left, bottom, width, height = self.run("""
            const box = plot.querySelector(".nsewdrag").getBoundingClientRect();
            const frame = frameElement?.getBoundingClientRect() ?? { left: 0, top: 0 };
            return [frame.left + box.left, frame.top + box.bottom, box.width, box.height];""")
        return {"x": left + across * width, "y": bottom - up * height}

    def _mouse(self, kind, pixel, **more):
        """WebDriver's own mouse knows only whole pixels."""
        self.driver.execute_cdp_cmd("Input.dispatchMouseEvent", {"type": f"mouse{kind}", **pixel, **more})

    def hover(self, row):
        """Move the mouse onto a design, and return its details."""
        left, right, bottom, top = self.ranges()
        shares = (row.loss_db - left) / (right - left), (math.log10(row.power_w) - bottom) / (top - bottom)
        self._mouse("Moved", self._pixel(*shares))
        return eventually(self.details, 5)

    def drag(self, start, end):
        """Drag between two points that are given as shares of the axes."""
        start, end = self._pixel(*start), self._pixel(*end)
        self._mouse("Moved", start)
        self._mouse("Pressed", start, button="left", clickCount=1)
        self._mouse("Moved", end, button="left", buttons=1)
        self._mouse("Released", end, button="left", clickCount=1)
        self.settle()

    def double_click(self):
        pixel = self._pixel(0.9, 0.9)
        for clicks in (1, 2):
            for kind in ("Pressed", "Released"):
                self._mouse(kind, pixel, button="left", clickCount=clicks)
        self.settle()

    def details(self):
        return " ".join(self.run("return tooltip.hidden ? '' : tooltip.innerText").split())

    def click(self, text):
        """Click the last button with this text."""
        self.driver.find_elements("xpath", f"//button[.='{text}']")[-1].click()
        self.settle()

    def press(self, *keys):
        self.driver.switch_to.active_element.send_keys(*keys)
        self.settle()

    def saved(self, text, path):
        """Click a button, and return the content of the file that it saves, which is expected as `path`."""
        self.driver.execute_cdp_cmd(
            "Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(path.parent)}
        )
        self.click(text)
        return eventually(lambda: path.exists() and path.read_bytes())

    def printed(self):
        """Return the PDF that the browser's own Print gives."""
        return base64.b64decode(self.driver.execute_cdp_cmd("Page.printToPDF", {})["data"])

    def errors(self):
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["level"] == "SEVERE"]

    def requests(self):
        events = (json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance"))
        urls = {event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"}
        return {url for url in urls if not url.startswith(("data:", "blob:", "about:"))}
