"""An X server of the test's own, with its screen in a file, and commands that run on it."""

import os
import shutil
import subprocess
import sys
import time

import numpy as np

PROGRAMS = shutil.which("Xvfb"), shutil.which("xdotool")
_WIDTH, _HEIGHT = 1200, 760
_PATIENCE_S = 120


class Desktop:
    def __init__(self, folder):
        self._folder, self._commands = folder, []
        screen = "-screen", "0", f"{_WIDTH}x{_HEIGHT}x24", "-fbdir", folder
        self._server = subprocess.Popen(
            [PROGRAMS[0], "-displayfd", "1", "-nolisten", "tcp", *screen], stdout=subprocess.PIPE
        )
        self.environment = {**os.environ, "DISPLAY": f":{int(self._server.stdout.readline())}"}
        self.environment.pop("WAYLAND_DISPLAY", None)

    def close(self):
        for process in self._commands:
            process.kill()
            process.communicate()
        self._server.terminate()
        self._server.communicate()

    def start(self, *arguments):
        command = [sys.executable, "-m", "elasticfusion_ros", *map(str, arguments)]
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        self._commands.append(subprocess.Popen(command, env=self.environment, **output))
        return self._commands[-1]

    def xdotool(self, *arguments):
        command = [PROGRAMS[1], *map(str, arguments)]
        return subprocess.run(command, env=self.environment, capture_output=True, text=True).stdout

    def title(self):
        return self.xdotool("search", "--name", "^elasticfusion", "getwindowname").strip()

    def press(self, key):
        self.xdotool("search", "--name", "^elasticfusion", "windowfocus", "--sync", "key", key)

    def screenshot(self):
        """RGB. The file has a header, and then four bytes a pixel."""
        data = np.fromfile(self._folder / "Xvfb_screen0", np.uint8)[-4 * _WIDTH * _HEIGHT :]
        return data.reshape(_HEIGHT, _WIDTH, 4)[..., 2::-1].astype(int)

    def wait_for(self, condition):
        deadline_s = time.monotonic() + _PATIENCE_S
        while not (result := condition()):
            command = self._commands[-1]
            assert command.poll() is None, command.communicate()[0]
            assert time.monotonic() < deadline_s, f"waited in vain at '{self.title()}'"
            time.sleep(0.1)
        return result
