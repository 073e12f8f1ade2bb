"""The column of images, buttons and switches beside the map."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import open3d as o3d

from elasticfusion_ros.io.exports.colouring import COLOURINGS
from elasticfusion_ros.viewer.messages import Event, LiveFrame, Status

gui = o3d.visualization.gui

# By their keys: the label, and whether it starts on.
SWITCHES = {
    "C": ("Camera and path", True),
    "G": ("Deformation graph", False),
    "L": ("Lights", True),
    "W": ("See through near walls", True),
    "F": ("Follow the camera", False),
}
BUTTONS = {"SPACE": ("Pause", Event.PAUSE), "N": ("Step", Event.STEP), "S": ("Save", Event.SAVE)}
WIDTH_EM = 21


class Panel:
    """The controls: a switch or a colouring calls `changed`, and a button calls `tell`."""

    def __init__(
        self, em: int, live: bool, changed: Callable[[], None], tell: Callable[[Event], None]
    ) -> None:
        self.widget = gui.ScrollableVert(0.4 * em, gui.Margins(*[0.5 * em] * 4))
        self._changed = changed
        self._status = self._add(gui.Label("Starting\n "))
        self._buttons = {}
        if live:
            row = self._add(gui.Horiz(0.4 * em))
            for key, (label, event) in BUTTONS.items():
                self._buttons[event] = button = gui.Button(f"{label} ({key.title()})")
                button.set_on_clicked(partial(tell, event))
                row.add_child(button)
            self._add(gui.Label("Input, and the prediction from the map"))
            self._images = self._add(
                gui.ImageWidget(o3d.geometry.Image(np.zeros((240, 320, 3), "u1")))
            )
        self._colourings = self._add(gui.RadioButton(gui.RadioButton.VERT))
        self._colourings.set_items([f"By {name} ({i})" for i, name in enumerate(COLOURINGS, 1)])
        self._colourings.selected_index = 0
        self._colourings.set_on_selection_changed(lambda _: changed())
        self.widget.add_fixed(em)  # Open3D leaves too little room for them
        self.legend = self._add(gui.Label(" "))
        self._switches = {}
        for key, (label, is_on) in SWITCHES.items():
            self._switches[key] = switch = self._add(gui.Checkbox(f"{label} ({key})"))
            switch.checked = is_on
            switch.set_on_checked(lambda _: changed())
        self._add(gui.Label("Drag to orbit; right-drag to pan.\nR resets the view; Q closes."))

    def _add(self, widget: Any) -> Any:
        self.widget.add_child(widget)
        return widget

    @property
    def colouring(self) -> str:
        """A key of `COLOURINGS`."""
        return list(COLOURINGS)[int(self._colourings.selected_index)]

    def is_on(self, key: str) -> bool:
        """Whether a switch is on."""
        return bool(self._switches[key].checked)

    def choose(self, index: int) -> None:
        """Select a colouring."""
        self._colourings.selected_index = index
        self._changed()

    def turn(self, key: str, is_on: bool | None = None) -> None:
        """Set a switch; by default, toggle it."""
        self._switches[key].checked = not self.is_on(key) if is_on is None else is_on
        self._changed()

    def show_status(self, status: Status) -> None:
        """Show the status, and enable the buttons that apply."""
        self._status.text = f"{status.headline}\n{status.detail or ' '}"
        for button in self._buttons.values():
            button.enabled = status.running
        if self._buttons:
            self._buttons[Event.PAUSE].text = "Go on (Space)" if status.paused else "Pause (Space)"

    def show_images(self, frame: LiveFrame) -> None:
        """Show the input and the prediction, if this is a live run's panel."""
        self._images.update_image(o3d.geometry.Image(np.ascontiguousarray(frame.images)))
