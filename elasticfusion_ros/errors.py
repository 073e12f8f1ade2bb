"""The errors that this package raises. Each message names the cause and the remedy."""

from elasticfusion_ros.wording import Message

INSTALL_OPEN3D = "install Open3D with `pip install '.[view]'` in the checkout"


class ElasticFusionError(Exception):
    """Base of every error that is raised on purpose. Its message may hold an `Option`."""

    def __init__(self, message: str = "") -> None:
        worded = Message(message)
        super().__init__(str(worded))
        self.template = worded.template


class InputError(ElasticFusionError):
    """A recording, image, calibration or pose that cannot be used."""


class ConfigError(ElasticFusionError):
    """A setting that is unknown or out of range."""


class OutputError(ElasticFusionError):
    """A result that cannot be written."""


class BackendError(ElasticFusionError):
    """A GPU back end that is missing, or does not work."""


class ViewerError(ElasticFusionError):
    """Open3D is missing, or cannot show its window."""
