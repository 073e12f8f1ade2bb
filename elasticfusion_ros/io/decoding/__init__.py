"""ROS camera messages as frames, without ROS: the nodes and the bag reader share this.

Messages are duck-typed: those of rclpy and of rosbags, ROS 1 and ROS 2, all work.
"""

from elasticfusion_ros.io.decoding.fields import frame_id, stamp_s
from elasticfusion_ros.io.decoding.frames import FrameDecoder, is_rectified, shares_frame

__all__ = ["FrameDecoder", "frame_id", "is_rectified", "shares_frame", "stamp_s"]
