"""PyOpenGL, loaded for EGL. Left to itself it would look for a window system."""

import importlib
import os
from typing import Any


def _load(*modules: str) -> list[Any]:
    theirs = os.environ.get("PYOPENGL_PLATFORM")
    os.environ["PYOPENGL_PLATFORM"] = theirs or "egl"
    try:
        return [importlib.import_module(f"OpenGL.{module}") for module in modules]
    finally:
        if theirs is None:
            del os.environ["PYOPENGL_PLATFORM"]


os.environ.setdefault("EGL_LOG_LEVEL", "fatal")  # Mesa warns of each device that it cannot open
gl, egl, egl_devices, egl_platforms = _load(
    "GL", "EGL", "EGL.EXT.device_enumeration", "EGL.EXT.platform_base"
)
