"""Takes a region out of the saved state of volumes."""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import transform_points
from elasticfusion_ros.core.paging import Page
from elasticfusion_ros.core.state import State, part
from elasticfusion_ros.maps.dense_map import Doomed
from elasticfusion_ros.maps.tsdf.block_store import PAGE_SLOTS
from elasticfusion_ros.maps.tsdf.blocks import BLOCK, SIDE, coordinates_of

_IN_BLOCK = np.argwhere(np.ones((SIDE,) * 3))[:, ::-1]  # x changes fastest


def erase_voxels(state: State, doomed: Doomed) -> None:
    """They become unseen, and so do those beside the region, whose surface would reach into it."""
    voxel_m = float(state["voxel_m"])
    for index in range(int(state["volumes"])):
        volume = part(state, f"volume_{index}")
        store_from_voxels, born_s = volume["pose"] * (*[voxel_m] * 3, 1), volume["born_s"]
        corners = SIDE * np.column_stack(coordinates_of(volume["keys"]))
        centres = transform_points(store_from_voxels, corners + SIDE / 2)
        for slot in np.flatnonzero(doomed(centres, born_s, (SIDE + 1) * voxel_m)):
            points = transform_points(store_from_voxels, corners[slot] + _IN_BLOCK)
            gone = doomed(points, born_s, voxel_m / 2)
            page, row = divmod(1 + slot, PAGE_SLOTS)
            blocks = volume["pages"][page].read(once=True).copy().view(BLOCK)
            for field in BLOCK.names or ():
                blocks[field][row, gone] = 0
            volume["pages"][page] = Page(blocks.view(np.uint8))
