"""Opens reports in headless Chromium, and listens through its DevTools protocol."""

import base64
import json
import os
import re
import shutil
import signal
import subprocess
import threading

import pytest

import bayesfish as bf

CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-pipe",
    "--window-size=1000,800",
]
SURVEY = """JSON.stringify({
    drawn: [...document.images].map(image => image.complete && image.naturalWidth > 0),
    lost: [...document.links].filter(link => !document.querySelector(link.hash)).length,
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
})"""

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(CHROMIUM is None, reason="there is no Chromium on the PATH"),
    pytest.mark.skipif(os.name != "posix", reason="the pipe to Chromium needs a POSIX shell"),
]


class Browser:
    def __init__(self, process):
        self.process, self.events, self.unread, self.count = process, [], b"", 0

    def receive(self):
        while b"\0" not in self.unread:
            more = self.process.stdout.read(1 << 16)
            assert more, "Chromium stopped, or took too long"
            self.unread += more
        message, _, self.unread = self.unread.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]

    def call(self, method, session=None, **params):
        self.count += 1
        message = {"id": self.count, "method": method, "params": params}
        message |= {"sessionId": session} if session else {}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while (reply := self.receive()).get("id") != self.count:
            pass
        return reply["result"]

    def heard(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def open(self, path, width=1000):
        """What the page asked for beside itself, what it logged, and how it was laid out."""
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        session = self.call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]
        for domain in ("Page", "Network", "Log", "Runtime"):
            self.call(f"{domain}.enable", session)
        self.session = session
        self.call("Page.setLifecycleEventsEnabled", session, enabled=True)
        size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", session, **size)
        self.events.clear()
        loader = self.call("Page.navigate", session, url=path.as_uri())["loaderId"]
        while not any(
            (event["name"], event["loaderId"]) == ("load", loader)
            for event in self.heard("Page.lifecycleEvent")
        ):
            self.receive()
        layout = json.loads(
            self.call("Runtime.evaluate", session, expression=SURVEY)["result"]["value"]
        )
        asked = [event["request"]["url"] for event in self.heard("Network.requestWillBeSent")]
        kinds = ("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown")
        logged = [event for kind in kinds for event in self.heard(kind)]
        return (
            [url for url in asked if url != path.as_uri() and not url.startswith("data:")],
            logged,
            layout,
        )


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    flags = [*FLAGS, f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")
    # Chromium reads the protocol from descriptor 3, and writes it to 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", CHROMIUM, *flags]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        watchdog = threading.Timer(300, os.killpg, (process.pid, signal.SIGKILL))
        watchdog.start()
        yield Browser(process)
        watchdog.cancel()
        os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def pages(full_report, aged_fit, pooled_fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    examined = bf.report(aged_fit, bf.diagnose.examine(aged_fit, refits=False))
    bf.advise(pooled_fit, iterations=50, seed=1).save(folder)
    reports = full_report.save(folder / "full.html"), examined.save(folder / "examined.html")
    return [*reports, folder / "advice.html"]


def test_the_listener_hears_a_request_and_an_error(browser, tmp_path):
    page = tmp_path / "faulty.html"
    page.write_text('<img src="absent.png"><script>console.error("x")</script>')
    asked, logged, layout = browser.open(page)
    assert asked == [(tmp_path / "absent.png").as_uri()]
    assert logged
    assert layout["drawn"] == [False]


@pytest.mark.parametrize("width", [1280, 375], ids=["desktop", "phone"])
def test_pages_open_with_no_error_request_or_sideways_scroll(browser, pages, width):
    for page in pages:
        asked, logged, layout = browser.open(page, width)
        assert asked == []
        assert logged == []
        assert len(layout["drawn"]) > (0 if page.name == "advice.html" else 15)
        assert all(layout["drawn"])
        assert (layout["lost"], layout["overflow"]) == (0, 0)


def test_a_sheet_with_discards_and_doubts_prints_on_one_page(browser, tmp_path):
    stock = bf.simulate_stock(seed=2, years=25, ages=6, discards=0.5).stock
    points = {"fmsy": 3, "iterations": 20, "years": 20}
    with pytest.warns(bf.BayesfishWarning):
        sheet = bf.advise(
            bf.XSA().optimize(stock), points, last_advice=1, last_tac=9e3, iterations=50, seed=1
        )
    assert sheet.doubts and "F of discards" in sheet.html
    browser.open(sheet.save(tmp_path / "advice.html"))
    printed = browser.call("Page.printToPDF", browser.session, preferCSSPageSize=True)
    assert re.findall(rb"/Count (\d+)", base64.b64decode(printed["data"])) == [b"1"]
