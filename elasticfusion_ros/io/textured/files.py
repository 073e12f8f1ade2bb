"""A textured mesh as GLB and as OBJ. Both have y up: x, y, z of the map become x, z, -y."""

import json
import re
import struct
from functools import partial
from pathlib import PurePath
from typing import Any, BinaryIO

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.io.exports.export import Writers
from elasticfusion_ros.io.textured.baking import TexturedMesh

# glTF takes its numbers from OpenGL.
_FLOAT, _UINT32, _VERTEX_BUFFER, _INDEX_BUFFER = 5126, 5125, 34962, 34963
_LINEAR, _MIPMAPS, _CLAMP = 9729, 9987, 33071
_UNLIT = "KHR_materials_unlit"  # the room's light is in the texture


def glb_writers(name: str, mesh: TexturedMesh) -> Writers:
    """The writer of the one file, by its name."""
    return {name: partial(_write_glb, mesh)}


def obj_writers(name: str, mesh: TexturedMesh) -> Writers:
    """The writers of the mesh, its material and its texture, by their names."""
    stem = re.sub(r"[^\w.-]|^-", "_", PurePath(name).stem)  # OBJ has no way to quote a name
    material, texture = f"{stem}.mtl", f"{stem}_texture.jpg"
    text = f"newmtl scan\nKa 0 0 0\nKd 1 1 1\nKs 0 0 0\nillum 1\nmap_Kd {texture}\n"
    return {
        name: partial(_write_obj, mesh, material),
        material: lambda file: file.write(text.encode()),
        texture: lambda file: file.write(mesh.jpeg),
    }


def _y_up(vectors: Floats2) -> Floats2:
    return np.asarray(vectors[:, [0, 2, 1]] * (1, 1, -1), np.float32)


def _write_obj(mesh: TexturedMesh, material: str, file: BinaryIO) -> None:
    """Vertices are joined again across the texture's cuts, so that an editor sees one surface."""
    vertices, firsts, joined = np.unique(mesh.surface.vertices, True, True, axis=0)
    file.write(f"mtllib {material}\nusemtl scan\n".encode())
    np.savetxt(file, _y_up(vertices), "v %.5f %.5f %.5f")
    np.savetxt(file, _y_up(mesh.normals[firsts]), "vn %.4f %.4f %.4f")
    np.savetxt(file, mesh.places * (1, -1) + (0, 1), "vt %.6f %.6f")
    cut = mesh.surface.triangles
    whole = joined.ravel()[cut]
    np.savetxt(file, np.dstack([whole, cut, whole]).reshape(-1, 9) + 1, "f" + " %d/%d/%d" * 3)


def _write_glb(mesh: TexturedMesh, file: BinaryIO) -> None:
    """Written here since trimesh would encode the JPEG again, at a quality of 75."""
    positions, indices = _y_up(mesh.surface.vertices), mesh.surface.triangles.astype("<u4").ravel()
    attributes = {"POSITION": positions, "NORMAL": _y_up(mesh.normals), "TEXCOORD_0": mesh.places}
    blobs = [*(each.astype("<f4").tobytes() for each in attributes.values()), indices.tobytes()]
    views, accessors = list[dict[str, Any]](), list[dict[str, Any]]()
    for blob in [*blobs, mesh.jpeg]:
        start = sum(view["byteLength"] for view in views)
        views.append({"buffer": 0, "byteOffset": start, "byteLength": len(blob)})
    for number, rows in enumerate([*attributes.values(), indices]):
        kind = (_FLOAT, f"VEC{rows.shape[1]}") if rows.ndim > 1 else (_UINT32, "SCALAR")
        views[number]["target"] = _VERTEX_BUFFER if rows.ndim > 1 else _INDEX_BUFFER
        accessors.append(
            {"bufferView": number, "count": len(rows), "componentType": kind[0], "type": kind[1]}
        )
    accessors[0] |= {"min": positions.min(axis=0).tolist(), "max": positions.max(axis=0).tolist()}
    binary = b"".join([*blobs, mesh.jpeg])
    primitive = {"attributes": {name: number for number, name in enumerate(attributes)}}
    colour = {"baseColorTexture": {"index": 0}, "metallicFactor": 0}
    unlit: dict[str, Any] = {_UNLIT: {}} if mesh.has_colour else {}
    description = {
        "asset": {"version": "2.0", "generator": "elasticfusion_ros"},
        "extensionsUsed": [_UNLIT],
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0, "name": "scan"}],
        "meshes": [{"primitives": [{**primitive, "indices": len(attributes), "material": 0}]}],
        "materials": [{"name": "scan", "pbrMetallicRoughness": colour, "extensions": unlit}],
        "textures": [{"source": 0, "sampler": 0}],
        "samplers": [
            {"magFilter": _LINEAR, "minFilter": _MIPMAPS, "wrapS": _CLAMP, "wrapT": _CLAMP}
        ],
        "images": [{"bufferView": len(blobs), "mimeType": "image/jpeg"}],
        "accessors": accessors,
        "bufferViews": views,
        "buffers": [{"byteLength": len(binary)}],
    }
    chunks = _chunk(b"JSON", json.dumps(description).encode(), b" ") + _chunk(
        b"BIN\0", binary, b"\0"
    )
    file.write(struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks)


def _chunk(kind: bytes, content: bytes, padding: bytes) -> bytes:
    content += padding * (-len(content) % 4)
    return struct.pack("<I4s", len(content), kind) + content
