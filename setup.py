"""The files by which ROS 2 finds the package. Everything else is in pyproject.toml."""

from glob import glob

from setuptools import setup

PACKAGE = "elasticfusion_ros"

setup(
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        (f"share/{PACKAGE}/config", sorted(glob("config/*.yaml"))),
    ],
)
