"""A headless Chromium that can reach no host."""

import json
import os
import shutil

import cv2
import numpy as np
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

PROGRAMS = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
_FLAGS = (
    "--headless --use-angle=swiftshader --enable-unsafe-swiftshader --disable-quic --no-first-run "
    "--disable-background-networking --disable-component-update --disable-sync --hide-scrollbars"
)


class Browser(webdriver.Chrome):
    def __init__(self, size=(900, 1000)):
        options = webdriver.ChromeOptions()
        options.binary_location = PROGRAMS[0]
        flags = ["--host-resolver-rules=MAP * ~NOTFOUND", "--window-size={},{}".format(*size)]
        for flag in _FLAGS.split() + flags + ["--no-sandbox"] * (os.geteuid() == 0):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        super().__init__(options, webdriver.ChromeService(PROGRAMS[1]))

    def open(self, file):
        self.complaints(), self.requests()
        self.get(file.as_uri())

    def one(self, selector):
        return self.find_element("css selector", selector)

    def all(self, selector):
        return self.find_elements("css selector", selector)

    def complaints(self):
        """Errors in the console, since the last call."""
        return [line["message"] for line in self.get_log("browser") if line["level"] == "SEVERE"]

    def requests(self):
        """What was asked for since the last call, but for what stands in the page itself."""
        events = (json.loads(line["message"])["message"] for line in self.get_log("performance"))
        sent = (event for event in events if event["method"] == "Network.requestWillBeSent")
        urls = (event["params"]["request"]["url"] for event in sent)
        return [url for url in urls if not url.startswith("data:")]

    def canvas(self, after=None):
        """Its RGB pixels, once it is drawn; with `after`, once that has made it draw again."""
        canvas = self.one("canvas")

        def drawn():
            return int(canvas.get_attribute("data-drawn") or 0)

        before = drawn() if after else 0
        if after:
            after()
        WebDriverWait(self, 120, 0.05).until(lambda _: drawn() > before)
        self.execute_script("arguments[0].scrollIntoView({block: 'center'})", canvas)
        png = np.frombuffer(canvas.screenshot_as_png, np.uint8)
        return cv2.imdecode(png, cv2.IMREAD_COLOR)[..., ::-1].astype(int)
