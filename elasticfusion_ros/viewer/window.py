"""The window: puts messages on the stage and the panel, and turns keys into actions."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import open3d as o3d

from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.io.exports.colouring import COLOURINGS, coloured
from elasticfusion_ros.io.exports.picture import behind
from elasticfusion_ros.viewer import outlines
from elasticfusion_ros.viewer.messages import Event, LiveFrame, Message, Scene, Status
from elasticfusion_ros.viewer.panel import BUTTONS, SWITCHES, WIDTH_EM, Panel
from elasticfusion_ros.viewer.stage import Stage
from elasticfusion_ros.wording import FrontEnd

gui = o3d.visualization.gui

_SIZE = 1200, 760
_ORANGE, _CYAN, _MAGENTA, _YELLOW = (1, 0.66, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0)
_SETTLING_S = 0.2  # the viewpoint rests this long before the points are culled again


class Window:
    """The viewer's window. It frames the growing map until the mouse moves the view."""

    def __init__(self, title: str, live: bool, tell: Callable[[Event], None]) -> None:
        gui.Application.instance.initialize()
        self._title, self._tell = title.encode(errors="replace").decode(), tell
        self._window = gui.Application.instance.create_window(self._title, *_SIZE)
        self._stage = Stage(self._window.renderer)
        self._panel = Panel(self._window.theme.font_size, live, self._invalidate, tell)
        self._scene: Scene | None = None
        self._status = Status("Starting")
        self._map_from_camera: Transform | None = None
        self._framing, self._stale = True, False
        self._eye, self._moved_s = self._stage.eye, np.inf

        keys = {key: partial(tell, event) for key, (_, event) in BUTTONS.items()}
        keys |= {key: partial(self._panel.turn, key) for key in SWITCHES}
        actions: dict[str, Callable[[], None]] = {**keys, "R": self._reset, "Q": self._close}
        self._keys = {int(getattr(gui.KeyName, key)): action for key, action in actions.items()}
        for index in range(len(COLOURINGS)):
            self._keys[int(gui.KeyName.ONE) + index] = partial(self._panel.choose, index)

        self._window.add_child(self._stage.widget)
        self._window.add_child(self._panel.widget)
        self._window.set_on_layout(self._on_layout)
        self._window.set_on_key(self._on_key)
        self._window.set_on_close(self._close)
        self._stage.widget.set_on_mouse(self._on_mouse)

    def show(self, message: Message) -> None:
        """Take in a message, to be drawn at the next `tick`."""
        if isinstance(message, Scene):
            self._scene, self._stale = message, True
            if len(message.trajectory):
                self._map_from_camera = message.trajectory.poses[-1]
        elif isinstance(message, LiveFrame):
            self._panel.show_images(message)
            if message.map_from_camera is not None:
                self._map_from_camera = message.map_from_camera
                self._draw_camera()
        else:
            self._status = message
            self._panel.show_status(message)
            self._window.set_needs_layout()
            self._name()
        self._window.post_redraw()

    def tick(self) -> None:
        """Draw what has changed, and wait a moment for the mouse and the keys."""
        if not np.allclose(eye := self._stage.eye, self._eye):
            self._eye, self._moved_s = eye, time.monotonic()
        if self._scene and (self._stale or time.monotonic() > self._moved_s + _SETTLING_S):
            self._draw(self._scene)
        if not gui.Application.instance.run_one_tick():
            self._close()

    def _draw(self, scene: Scene) -> None:
        stage, panel = self._stage, self._panel
        if self._framing and not panel.is_on("F"):
            stage.look(stage.overview(scene), scene.cloud)
        self._draw_camera()
        colours, legend = coloured(scene.cloud, panel.colouring)
        panel.legend.text = FrontEnd.COMMAND_LINE.word(legend)
        stage.draw_points(scene.cloud, colours, see_through=panel.is_on("W"))
        self._draw_lines("C", "path", outlines.chain(scene.trajectory.poses[:, :3, 3]), _ORANGE)
        self._draw_lines("G", "graph", outlines.graph(scene.graph_nodes), _MAGENTA, width_px=1.5)
        self._draw_lines("L", "lights", outlines.boxes(scene.light_bounds), _YELLOW)
        self._stale, self._eye, self._moved_s = False, stage.eye, np.inf
        self._name()
        self._window.post_redraw()

    def _draw_camera(self) -> None:
        if self._scene and (pose := self._map_from_camera) is not None:
            self._draw_lines("C", "camera", outlines.frustum(self._scene.camera, pose), _CYAN)
            if self._panel.is_on("F"):
                self._stage.look(behind(pose, self._scene.camera), self._scene.cloud)

    def _draw_lines(
        self, switch: str, name: str, ends: Array, colour: tuple[float, ...], width_px: float = 3
    ) -> None:
        self._stage.draw_lines(
            name, ends if self._panel.is_on(switch) else ends[:0], colour, width_px
        )

    def _name(self) -> None:
        self._window.title = f"{self._title}: {self._status.headline}"

    def _invalidate(self) -> None:
        self._stale = True

    def _reset(self) -> None:
        self._framing = True
        self._panel.turn("F", False)

    def _close(self) -> None:
        self._tell(Event.CLOSED)

    def _on_layout(self, context: Any) -> None:
        whole, width = self._window.content_rect, WIDTH_EM * context.theme.font_size
        frame = gui.Rect(whole.x + width, whole.y, max(whole.width - width, 1), whole.height)
        before = self._stage.widget.frame
        self._panel.widget.frame = gui.Rect(whole.x, whole.y, width, whole.height)
        if (before.width, before.height) != (frame.width, frame.height):
            self._stage.widget.frame, self._stale = frame, True
            self._stage.fit_lens()

    def _on_key(self, event: Any) -> bool:
        action = self._keys.get(event.key)
        if action and event.type == gui.KeyEvent.Type.DOWN:
            action()
        return action is not None

    def _on_mouse(self, event: Any) -> Any:
        if event.type in (gui.MouseEvent.Type.DRAG, gui.MouseEvent.Type.WHEEL):
            self._framing = False
            if self._panel.is_on("F"):
                self._panel.turn("F", False)
        return gui.Widget.EventCallbackResult.IGNORED
