"""A stand-in for `cv_bridge`: raw images as arrays, with no colour conversion."""

import numpy as np
from rosbags.image.image import ImageFormatError, to_cvtype


class CvBridgeError(TypeError):
    """An image that cannot be converted."""


class CvBridge:
    """Converts images."""

    def imgmsg_to_cv2(self, img_msg, desired_encoding="passthrough"):
        """A view of the message's pixels, in the machine's byte order."""
        if desired_encoding not in ("passthrough", img_msg.encoding):
            raise CvBridgeError("This stand-in converts no colours: install ROS 2's cv_bridge.")
        try:
            _, _, name, channels = to_cvtype(img_msg.encoding)
        except ImageFormatError as error:
            raise CvBridgeError(str(error)) from error
        sample = np.dtype(name).newbyteorder(">" if img_msg.is_bigendian else "<")
        pixels = np.ndarray(
            (img_msg.height, img_msg.width, channels),
            sample,
            img_msg.data,
            strides=(img_msg.step, channels * sample.itemsize, sample.itemsize),
        ).astype(name, copy=False)
        return pixels[..., 0] if channels == 1 else pixels
