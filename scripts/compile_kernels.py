"""Fill the cache of kernels, so that the tests run the code that every run but the first one runs.

A kernel that was just compiled can round otherwise than its cached copy.
"""

from elasticfusion_ros import Slam
from elasticfusion_ros.core.compute.kernels import load_kernels
from elasticfusion_ros.maps.directional.directional_map import DirectionalMap

load_kernels(Slam, DirectionalMap)
