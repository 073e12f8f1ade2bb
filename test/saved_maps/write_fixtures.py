"""Writes this format's fixtures. Run it only until a release has written that format."""

from pathlib import Path

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.io.saved_maps.saved_map import VERSION
from elasticfusion_ros.maps.registry import MODELS
from elasticfusion_ros.simulation import simulate

if __name__ == "__main__":
    room = simulate("room", width=64)
    for model in MODELS:
        slam = Slam(Config(mapping={"model": model}, volume={"voxel_m": 0.2}))
        for index in range(0, 48, 4):
            slam.process(room.frame(index), room.ground_truth.poses[index])
        slam.save(Path(__file__).with_name(f"version_{VERSION}_{model}.efmap"))
