"""An OpenGL context with no window, and the thread that it belongs to."""

import contextlib
import ctypes
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.gpu.opengl.library import egl, egl_devices, egl_platforms, gl

_Result = TypeVar("_Result")
_Tasks = SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]

_PLATFORM_DEVICE, _PLATFORM_SURFACELESS = 0x313F, 0x31DD
_MAX_DEVICES = 16
_SOFTWARE = ("llvmpipe", "softpipe", "swrast", "swiftshader", "software", "basic render")
_CLOSING_S = 5.0


class Context:
    """Core profile 3.3, on a GPU if there is one. Any thread may call `run`.

    A context is current on one thread, and a thread has one current context. With a thread of its
    own, this one neither ties its users to a thread nor disturbs their windows.
    """

    def __init__(self, *, allow_software: bool) -> None:
        self._tasks: _Tasks = SimpleQueue()
        self._thread = threading.Thread(None, _serve, "opengl", (self._tasks,), daemon=True)
        self._thread.start()
        weakref.finalize(self, _stop, self._tasks, self._thread)
        self.renderer = self.run(lambda: _open(allow_software))

    def run(self, work: Callable[[], _Result]) -> _Result:
        """Do `work` with the context current, and wait for it."""
        if not self._thread.is_alive():  # after a fork, or while Python exits
            raise BackendError("the context's thread has ended")
        outcome: Future[_Result] = Future()
        self._tasks.put((work, outcome))
        try:
            return outcome.result()
        finally:
            outcome.exception()  # interrupted or not, `work` must be done with the caller's arrays


def _serve(tasks: _Tasks) -> None:
    while task := tasks.get():
        try:
            task[1].set_result(task[0]())
        except Exception as error:
            task[1].set_exception(error)
        del task  # or the context's owner would never be collected
    with contextlib.suppress(Exception):  # a lost device may refuse even this
        _close()


def _stop(tasks: _Tasks, thread: threading.Thread) -> None:
    tasks.put(None)
    if thread is not threading.current_thread():
        thread.join(_CLOSING_S)  # the driver must not be at work when the process exits


def _open(allow_software: bool) -> str:
    """Make a context current, and give its renderer's name."""
    software = None
    for display in _displays():
        if (renderer := _open_on(display)) is None:
            continue
        if not any(name in renderer.lower() for name in _SOFTWARE):
            return renderer
        software = display, renderer
        _close()
    if software and not allow_software:
        raise BackendError(f"{software[1]} is a software rasteriser")
    if software and _open_on(software[0]):
        return software[1]
    raise BackendError("no EGL device gives an OpenGL 3.3 context")


def _displays() -> Iterator[Any]:
    """Each device; then, for a Mesa that lists none, its own choice. None needs a window system."""
    devices, count = (egl.EGLDeviceEXT * _MAX_DEVICES)(), egl.EGLint()
    with _unless_unsupported():
        egl_devices.eglQueryDevicesEXT(_MAX_DEVICES, devices, ctypes.byref(count))
    for device in devices[: count.value]:
        with _unless_unsupported():
            yield egl_platforms.eglGetPlatformDisplayEXT(_PLATFORM_DEVICE, device, None)
    with _unless_unsupported():
        yield egl_platforms.eglGetPlatformDisplayEXT(_PLATFORM_SURFACELESS, None, None)


def _open_on(display: Any) -> str | None:
    wanted = _attributes(
        (egl.EGL_SURFACE_TYPE, egl.EGL_PBUFFER_BIT), (egl.EGL_RENDERABLE_TYPE, egl.EGL_OPENGL_BIT)
    )
    version = _attributes(
        (egl.EGL_CONTEXT_MAJOR_VERSION, 3),
        (egl.EGL_CONTEXT_MINOR_VERSION, 3),
        (egl.EGL_CONTEXT_OPENGL_PROFILE_MASK, egl.EGL_CONTEXT_OPENGL_CORE_PROFILE_BIT),
    )
    configs, count = (egl.EGLConfig * 1)(), egl.EGLint()
    with _unless_unsupported():
        egl.eglInitialize(display, None, None)
        egl.eglBindAPI(egl.EGL_OPENGL_API)
        egl.eglChooseConfig(display, wanted, configs, 1, ctypes.byref(count))
        context = count.value and egl.eglCreateContext(
            display, configs[0], egl.EGL_NO_CONTEXT, version
        )
        if context and egl.eglMakeCurrent(display, egl.EGL_NO_SURFACE, egl.EGL_NO_SURFACE, context):
            return str(gl.glGetString(gl.GL_RENDERER).decode(errors="replace"))
    return None


def _close() -> None:
    """Free this thread's context with all that it holds. Other contexts may share the display."""
    if context := egl.eglGetCurrentContext():
        display = egl.eglGetCurrentDisplay()
        egl.eglMakeCurrent(display, egl.EGL_NO_SURFACE, egl.EGL_NO_SURFACE, egl.EGL_NO_CONTEXT)
        egl.eglDestroyContext(display, context)


def _attributes(*pairs: tuple[int, int]) -> Any:
    values = [*(value for pair in pairs for value in pair), egl.EGL_NONE]
    return (egl.EGLint * len(values))(*values)


def _unless_unsupported() -> contextlib.suppress:
    return contextlib.suppress(gl.error.Error)
