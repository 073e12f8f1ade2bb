"""Prediction with OpenGL (Whelan et al., ElasticFusion, journal version, section 3).

One pass finds each pixel's front surface, a second sums the splats on it, and a third divides.
"""

import numpy as np

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import NEAREST_M, as_rigid
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.errors import BackendError
from elasticfusion_ros.gpu.opengl.context import Context
from elasticfusion_ros.gpu.opengl.library import gl
from elasticfusion_ros.gpu.opengl.objects import Program, Target
from elasticfusion_ros.gpu.opengl.resident import ResidentChunks
from elasticfusion_ros.maps.surfels.chunks import CHUNK, COLOUR_STEPS, SURFELS
from elasticfusion_ros.maps.surfels.splatter import Drawing
from elasticfusion_ros.maps.surfels.splatting import WIDEST_REACH_PX, Canvas

_CONSTANTS = {
    "CHUNK": CHUNK,
    "CHUNK_WORDS": SURFELS.itemsize // 4,
    "COLOUR_STEPS": COLOUR_STEPS,
    "NEAREST_M": NEAREST_M,
    "WIDEST_REACH_PX": float(WIDEST_REACH_PX),
    **{f"{name.upper()}_WORD": field[1] // 4 for name, field in (SURFELS.fields or {}).items()},
}
_VERTEX_SUMS, _NORMAL_SUMS, _COLOUR_SUMS, _BIRTHS, _SURFELS_UNIT = range(5)


class OpenGlSplatter:
    """A `Splatter` that draws with shaders. It only ever reads the surfels."""

    def __init__(self, *, allow_software: bool) -> None:
        self._context = Context(allow_software=allow_software)
        self._renderer = self._context.run(_Renderer)
        self.device = self._context.renderer

    @property
    def uploaded_bytes(self) -> int:
        """How many bytes of surfels have gone to the GPU so far."""
        return self._renderer.resident.uploaded_bytes

    def splat(self, drawing: Drawing) -> TimedView:
        background, camera = drawing.background, drawing.background.camera
        vertices, normals, rgb, born_s = self._context.run(lambda: self._renderer.draw(drawing))
        holes = np.flatnonzero(~(vertices[2] > 0))
        for drawn, behind in ((vertices, background.vertices), (normals, background.normals)):
            drawn.reshape(3, -1)[:, holes] = behind.reshape(3, -1)[:, holes]
        born_s.ravel()[holes] = drawing.background_born_s
        if background.colour is None:
            return TimedView(View(camera, vertices, normals, None, None, background.noise), born_s)
        rgb.reshape(-1, 3)[holes] = background.colour.reshape(-1, 3)[holes]
        return TimedView(View(camera, vertices, normals, rgb, None, background.noise), born_s)


class _Renderer:
    """What lives on the context's thread."""

    def __init__(self) -> None:
        self.resident = ResidentChunks()
        self._front = Program("splat", {**_CONSTANTS, "FINDING_FRONT": 1})
        self._sum = Program("splat", {**_CONSTANTS, "FINDING_FRONT": 0})
        self._divide = Program("divide", {})
        self._sums = Target([gl.GL_RGBA32F] * 3 + [gl.GL_R32F])
        self._images = Target([gl.GL_R32F] * 6 + [gl.GL_RGBA8, gl.GL_R32F])
        gl.glBindVertexArray(gl.glGenVertexArrays(1))  # empty: the shaders fetch their own input
        gl.glEnable(gl.GL_PROGRAM_POINT_SIZE)
        gl.glDisable(gl.GL_DITHER)
        gl.glBlendFunc(gl.GL_ONE, gl.GL_ONE)
        gl.glDepthFunc(gl.GL_LEQUAL)

    def draw(self, drawing: Drawing) -> Canvas:
        """The surfels alone. A pixel with none has a depth of 0."""
        store, slots, camera = drawing.store, drawing.slots, drawing.background.camera
        gl.glActiveTexture(gl.GL_TEXTURE0 + _SURFELS_UNIT)
        firsts = self.resident.place(store, slots) * np.int32(CHUNK)
        counts = store.summaries["count"][slots]
        self._sums.use(camera.width, camera.height)
        gl.glDepthMask(True)
        gl.glClear(gl.GL_COLOR_BUFFER_BIT | gl.GL_DEPTH_BUFFER_BIT)
        gl.glEnable(gl.GL_DEPTH_TEST)
        for sums in (_VERTEX_SUMS, _NORMAL_SUMS, _COLOUR_SUMS):
            gl.glEnablei(gl.GL_BLEND, sums)  # birth times are not summed: the last, youngest, stays
        for program, summing in ((self._front, False), (self._sum, True)):
            gl.glDepthMask(not summing)
            gl.glColorMask(*[summing] * 4)
            program.use(
                surfels=_SURFELS_UNIT,
                selection=drawing.selection,
                camera_from_map=as_rigid(drawing.camera_from_map),
                size_px=(camera.width, camera.height),
                focal_px=(camera.fx, camera.fy),
                centre_px=(camera.cx, camera.cy),
                noise=drawing.background.noise,
            )
            if len(slots):
                gl.glMultiDrawArrays(gl.GL_POINTS, firsts, counts, len(slots))
        return self._means(camera)

    def _means(self, camera: Camera) -> Canvas:
        gl.glDisable(gl.GL_BLEND)
        gl.glDisable(gl.GL_DEPTH_TEST)
        self._images.use(camera.width, camera.height)
        sums = self._sums.bind(
            vertex_sums=_VERTEX_SUMS,
            normal_sums=_NORMAL_SUMS,
            colour_sums=_COLOUR_SUMS,
            births=_BIRTHS,
        )
        self._divide.use(**sums)
        gl.glDrawArrays(gl.GL_TRIANGLES, 0, 3)

        size = camera.height, camera.width
        vertices, normals = np.empty((2, 3, *size), np.float32)
        rgb, born_s = np.empty((*size, 3), np.uint8), np.full(size, np.nan, np.float32)
        for index, image in enumerate((*vertices, *normals, rgb, born_s)):
            self._images.read(index, image)
        if error := gl.glGetError():  # PyOpenGL's own checks may be switched off
            raise BackendError(f"OpenGL reports error {error:#x}")
        if np.isnan(born_s).any():  # a lost context may ignore every call, and report nothing
            raise BackendError("the context is lost")
        return Canvas(vertices, normals, rgb, born_s)
