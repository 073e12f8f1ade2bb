"""What ROS 2 needs to find and build the package. Everything else is in pyproject.toml."""

from glob import glob

from setuptools import setup

PACKAGE = "elasticfusion_ros"

setup(
    python_requires=">=3.10",  # colcon cannot read it from pyproject.toml
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        (f"share/{PACKAGE}/config", sorted(glob("config/*.yaml"))),
    ],
)
