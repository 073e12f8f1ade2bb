"""Messages that name an option, which each front end words in its own way.

Write an `Option` into the f-string of an error or a `Message`. The result reads as the Python API
names the option, and `FrontEnd.word` gives it with a flag or a launch argument instead.
"""

import logging
import re
from enum import Enum

# What a terminal would obey, and what turns the order of the text round.
_CONTROL = re.compile(r"[\x01-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class Option(Enum):
    """Its wording for each `FrontEnd`, in order. A phrase stands in where there is no option."""

    INTRINSICS = "`intrinsics`", "--intrinsics", "camera_info"
    INTRINSICS_VALUES = "`intrinsics=(fx, fy, cx, cy)`", "--intrinsics FX FY CX CY", "camera_info"
    CALIBRATION = "`calibration`", "--calibration", "the driver's calibration"
    CALIBRATION_FILE = "`calibration=FILE`", "--calibration FILE", "the driver's calibration"
    DEPTH_SCALE = "`depth_scale`", "--depth-scale", "the parameter depth_scale"
    RGB_TOPIC = "`rgb_topic`", "--rgb-topic", "rgb_topic:="
    DEPTH_TOPIC = "`depth_topic`", "--depth-topic", "depth_topic:="
    CAMERAS = "`cameras`", "--cameras", "cameras:="
    ALL_CAMERAS = '`cameras="all"`', "--cameras all", "cameras:=all"
    NO_COLOUR = '`rgb_topic="none"`', "--rgb-topic none", "`elasticfusion run`"
    START = "`start`", "--start", "the first frame"
    EVERY = "`every`", "--every", "the load on the machine"
    MAX_FRAMES = "`max_frames`", "--max-frames", "the number of frames"
    FPS = "`fps`", "--fps", "the rate"
    ODOMETRY = "`odometry`", "--odometry", "outside odometry"
    RECORD = "`record`", "--record", "a recorder"
    RECORDING = "a further argument", "--recording", "a recording"
    POSES = "the file of poses", "--poses", "the file of poses"
    UP = "`mapping.up`", "--up", "the parameter mapping.up"
    MASK = "`input.mask`", "--mask", "the parameter input.mask"
    LOCALIZE = "`localize`", "--localize", "localisation"
    MODEL = "`mapping.model`", "--model", "the model"
    WITH_SETTING = " in the `Config`", " with --set", " in params_file:="
    WITH_OUTPUT = "", " with -o", ""
    OBJECT_HEIGHT = "`height_m`", "--height", "height"
    OBJECT_PLACE = "`stand_near`", "--at", "coordinates"

    def __str__(self) -> str:
        """A placeholder that cannot occur in a path or on a command line."""
        return f"\0{self.name}\0"


class Message(str):
    """Text as the Python API words it. `template` keeps the placeholders of its options."""

    template: str

    def __new__(cls, template: str) -> "Message":
        message = super().__new__(cls, FrontEnd.PYTHON.word(template))
        message.template = template_of(template)
        return message


class FrontEnd(str, Enum):
    """How the user reaches the package. A report names it under the key `front_end`."""

    PYTHON = "python"
    COMMAND_LINE = "command_line"
    ROS = "ros"

    def word(self, message: object) -> str:
        """A template, a `Message` or an error, with this front end's names for the options."""
        text, column = template_of(message), list(FrontEnd).index(self)
        for option in Option:
            text = text.replace(str(option), option.value[column])
        return printable(text)

    def word_record(self, record: logging.LogRecord) -> str:
        """The same for a log record, whose arguments may be messages or errors."""
        if not record.args or not isinstance(record.args, tuple):
            return printable(record.getMessage())
        worded = (self.word(each) if hasattr(each, "template") else each for each in record.args)
        return printable(str(record.msg) % tuple(worded))


def printable(text: str) -> str:
    """With its control characters spelt out, since a message may quote any name or file."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


class PrintableLog(logging.Handler):
    """Makes the names in the package's records `printable`, before any other handler gets them."""

    def emit(self, record: logging.LogRecord) -> None:
        if isinstance(record.args, tuple):
            record.args = tuple(
                printable(str(each)) if _CONTROL.search(str(each)) else each for each in record.args
            )
        # Python's own way to show warnings serves only while there is no handler at all.
        logger, fallback = logging.getLogger(record.name), logging.lastResort
        handlers = list(logger.handlers)
        while logger.propagate and logger.parent:
            handlers += (logger := logger.parent).handlers
        if handlers == [self] and fallback and record.levelno >= fallback.level:
            fallback.handle(record)


def template_of(message: object) -> str:
    """The text of a `Message` or an error with its placeholders, to build a longer one from."""
    return getattr(message, "template", str(message))
