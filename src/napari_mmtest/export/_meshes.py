"""Surfaces as mesh files, for Blender, MeshLab, ParaView or a 3D printer."""

import json
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from napari_mmtest._core.files import format_of, replacing
from napari_mmtest.export._formats import MESH_FORMATS
from napari_mmtest.study import Mesh


def save_meshes(meshes: Sequence[Mesh], path: str | Path) -> None:
    """Write GLB, PLY, OBJ or STL, by the ending of `path`, in the data's own coordinates."""
    write = {"glb": _glb, "ply": _ply, "obj": _obj, "stl": _stl}[format_of(path, MESH_FORMATS, "surfaces")]
    with replacing(Path(path)) as temporary, temporary.open("wb") as file:
        write(meshes, file)


def _rgb(mesh: Mesh) -> list[int]:
    return list(bytes.fromhex(mesh.color[1:]))


def _joined_faces(meshes: Sequence[Mesh]) -> list[np.ndarray]:
    starts = np.cumsum([0] + [len(mesh.vertices) for mesh in meshes[:-1]])
    return [mesh.faces + start for mesh, start in zip(meshes, starts, strict=True)]


def _glb(meshes: Sequence[Mesh], file: BinaryIO) -> None:
    parts: dict[str, list[Any]] = {key: [] for key in ("bufferViews", "accessors", "materials", "meshes", "nodes")}
    data = bytearray()
    for i, mesh in enumerate(meshes):
        vertices, faces = mesh.vertices.astype("<f4"), mesh.faces.astype("<u4")
        for array in (vertices, faces):
            parts["bufferViews"].append({"buffer": 0, "byteOffset": len(data), "byteLength": array.nbytes})
            data += array.tobytes()
        bounds = {"min": vertices.min(axis=0).tolist(), "max": vertices.max(axis=0).tolist()}
        parts["accessors"] += [
            {"bufferView": 2 * i, "componentType": 5126, "count": len(vertices), "type": "VEC3", **bounds},
            {"bufferView": 2 * i + 1, "componentType": 5125, "count": faces.size, "type": "SCALAR"},
        ]
        linear = [c / 255 / 12.92 if c <= 10 else ((c / 255 + 0.055) / 1.055) ** 2.4 for c in _rgb(mesh)]
        finish = {"baseColorFactor": [*linear, 1], "metallicFactor": 0, "roughnessFactor": 0.6}
        parts["materials"].append({"name": mesh.name, "pbrMetallicRoughness": finish, "doubleSided": True})
        primitive = {"attributes": {"POSITION": 2 * i}, "indices": 2 * i + 1, "material": i}
        parts["meshes"].append({"name": mesh.name, "primitives": [primitive]})
        # In glTF y is up: half a turn about x keeps the tissue upright and does not mirror it.
        parts["nodes"].append({"name": mesh.name, "mesh": i, "rotation": [1, 0, 0, 0]})
    head = {"asset": {"version": "2.0", "generator": "napari-mmtest"}, "buffers": [{"byteLength": len(data)}]}
    text = json.dumps(head | parts | {"scene": 0, "scenes": [{"nodes": list(range(len(meshes)))}]}).encode()
    text += b" " * (-len(text) % 4)
    file.write(struct.pack("<4sII", b"glTF", 2, 28 + len(text) + len(data)))
    file.write(struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", len(data), b"BIN\0") + data)


def _ply(meshes: Sequence[Mesh], file: BinaryIO) -> None:
    vertices = np.empty(sum(len(mesh.vertices) for mesh in meshes), [("xyz", "<f4", 3), ("rgb", "u1", 3)])
    vertices["xyz"] = np.concatenate([mesh.vertices for mesh in meshes])
    vertices["rgb"] = np.repeat([_rgb(mesh) for mesh in meshes], [len(mesh.vertices) for mesh in meshes], axis=0)
    faces = np.empty(sum(len(mesh.faces) for mesh in meshes), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"], faces["corners"] = 3, np.concatenate(_joined_faces(meshes))
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(vertices)}",
        *(f"property float {axis}" for axis in "xyz"),
        *(f"property uchar {channel}" for channel in ("red", "green", "blue")),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    file.write("\n".join(header).encode() + vertices.tobytes() + faces.tobytes())


def _obj(meshes: Sequence[Mesh], file: BinaryIO) -> None:
    for mesh, faces in zip(meshes, _joined_faces(meshes), strict=True):
        file.write(f"o {'_'.join(mesh.name.replace(chr(92), ' ').split())}\n".encode())
        color = " ".join(f"{channel / 255:.4f}" for channel in _rgb(mesh))
        np.savetxt(file, mesh.vertices, f"v %.7g %.7g %.7g {color}")
        np.savetxt(file, faces + 1, "f %d %d %d")


def _stl(meshes: Sequence[Mesh], file: BinaryIO) -> None:
    corners = np.concatenate([mesh.vertices[mesh.faces] for mesh in meshes])
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    records = np.zeros(len(corners), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
    records["normal"] = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)
    records["corners"] = corners
    file.write(b"napari-mmtest".ljust(80) + struct.pack("<I", len(records)) + records.tobytes())
