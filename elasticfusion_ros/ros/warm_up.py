"""Compiles the nodes' kernels into the cache at installation, since Nav2 waits only a minute."""

import logging
import sys

from elasticfusion_ros.core.compute.kernels import load_kernels
from elasticfusion_ros.maps.surfels.surfel_map import SurfelMap
from elasticfusion_ros.ros.launch.suite import NODES
from elasticfusion_ros.ros.main import node_class

if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s", stream=sys.stdout)
    load_kernels(*map(node_class, NODES), SurfelMap)  # the nodes import their model late
