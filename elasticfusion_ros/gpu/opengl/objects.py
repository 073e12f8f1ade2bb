"""Shader programs and render targets. All of this runs on the context's thread."""

import ctypes
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.gpu.opengl.library import gl
from elasticfusion_ros.gpu.sources import read_source


class Program:
    """The shaders NAME.vert and NAME.frag, linked."""

    def __init__(self, name: str, constants: Mapping[str, float]) -> None:
        self._program = gl.glCreateProgram()
        for kind, suffix in ((gl.GL_VERTEX_SHADER, "vert"), (gl.GL_FRAGMENT_SHADER, "frag")):
            shader = gl.glCreateShader(kind)
            source = read_source(constants, f"opengl/{name}.{suffix}")
            gl.glShaderSource(shader, f"#version 330 core\n{source}")
            gl.glCompileShader(shader)
            if not gl.glGetShaderiv(shader, gl.GL_COMPILE_STATUS):
                raise BackendError(f"{name}.{suffix} is refused: {gl.glGetShaderInfoLog(shader)}")
            gl.glAttachShader(self._program, shader)
        gl.glLinkProgram(self._program)
        if not gl.glGetProgramiv(self._program, gl.GL_LINK_STATUS):
            raise BackendError(f"{name} does not link: {gl.glGetProgramInfoLog(self._program)}")

    def use(self, **uniforms: int | Sequence[float]) -> None:
        """Draw with it from now on. A uniform is an integer, a vector, or a 3x4 matrix by rows."""
        gl.glUseProgram(self._program)
        for name, value in uniforms.items():
            location = gl.glGetUniformLocation(self._program, name)
            if isinstance(value, int):
                gl.glUniform1i(location, value)
            elif len(value) == 12:
                gl.glUniformMatrix4x3fv(location, 1, True, (ctypes.c_float * 12)(*value))
            else:
                getattr(gl, f"glUniform{len(value)}f")(location, *map(float, value))


class Target:
    """Images to draw into, one for each output of a fragment shader, and a depth buffer."""

    def __init__(self, formats: Sequence[int]) -> None:
        self._formats = formats
        self._framebuffer, self._depth = gl.glGenFramebuffers(1), gl.glGenRenderbuffers(1)
        self._textures = [gl.glGenTextures(1) for _ in formats]
        self._size = 0, 0

    def use(self, width: int, height: int) -> None:
        """Draw into it from now on, at this size."""
        gl.glBindFramebuffer(gl.GL_FRAMEBUFFER, self._framebuffer)
        if self._size != (width, height):
            self._allocate(width, height)
        gl.glViewport(0, 0, width, height)

    def bind(self, **indices: int) -> dict[str, int]:
        """Let shaders read images, each on the texture unit of its index. Gives the uniforms."""
        for index in indices.values():
            gl.glActiveTexture(gl.GL_TEXTURE0 + index)
            gl.glBindTexture(gl.GL_TEXTURE_2D, self._textures[index])
        return indices

    def read(self, index: int, out: NDArray[Any]) -> None:
        """While in use: copy an image to a contiguous array of floats, or of RGB bytes."""
        layout = (gl.GL_RED, gl.GL_FLOAT) if out.ndim == 2 else (gl.GL_RGB, gl.GL_UNSIGNED_BYTE)
        gl.glPixelStorei(gl.GL_PACK_ALIGNMENT, 1)
        gl.glReadBuffer(gl.GL_COLOR_ATTACHMENT0 + index)
        gl.glReadPixels(0, 0, *self._size, *layout, out)

    def _allocate(self, width: int, height: int) -> None:
        attachments = [gl.GL_COLOR_ATTACHMENT0 + index for index in range(len(self._formats))]
        flat, framebuffer = gl.GL_TEXTURE_2D, gl.GL_FRAMEBUFFER
        for attachment, texture, kind in zip(
            attachments, self._textures, self._formats, strict=True
        ):
            gl.glBindTexture(flat, texture)
            gl.glTexParameteri(flat, gl.GL_TEXTURE_MIN_FILTER, gl.GL_NEAREST)
            gl.glTexParameteri(flat, gl.GL_TEXTURE_MAG_FILTER, gl.GL_NEAREST)
            gl.glTexImage2D(flat, 0, kind, width, height, 0, gl.GL_RGBA, gl.GL_FLOAT, None)
            gl.glFramebufferTexture2D(framebuffer, attachment, flat, texture, 0)
        gl.glBindRenderbuffer(gl.GL_RENDERBUFFER, self._depth)
        gl.glRenderbufferStorage(gl.GL_RENDERBUFFER, gl.GL_DEPTH_COMPONENT32F, width, height)
        gl.glFramebufferRenderbuffer(
            framebuffer, gl.GL_DEPTH_ATTACHMENT, gl.GL_RENDERBUFFER, self._depth
        )
        gl.glDrawBuffers(len(attachments), attachments)
        if gl.glCheckFramebufferStatus(framebuffer) != gl.GL_FRAMEBUFFER_COMPLETE:
            raise BackendError(f"the driver cannot draw into float images of {width}x{height}")
        self._size = width, height
