"""ROS 1 and ROS 2 bags, with no ROS installed.

rosbags serialises the messages and writes bags. Its readers need a bag's index and go through it
in order, so the three containers are walked here: a cut-off file opens, and any frame can be read.
"""

from elasticfusion_ros.io.sources.bags.bag import Bag, Topic, open_bag
from elasticfusion_ros.io.sources.bags.topics import CameraTopics, find_camera, find_pair

__all__ = ["Bag", "CameraTopics", "Topic", "find_camera", "find_pair", "open_bag"]
