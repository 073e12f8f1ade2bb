"""The options, declared once for all the commands that take them."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_RECORDING = "Recording"
_SAVED_MAPS = "Saved maps"
_SETTINGS = "Settings"

Output = Annotated[
    Path, Option("--output", "-o", metavar="OUT", help="The folder to write to.", readable=False)
]
Intrinsics = Annotated[
    tuple[float, float, float, float] | None,
    Option(
        metavar="FX FY CX CY",
        help="In pixels, in place of the recording's own.",
        rich_help_panel=_RECORDING,
    ),
]
Calibration = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="The same from a file: four numbers, a matrix, JSON, YAML, XML or ROS's .ini.",
        rich_help_panel=_RECORDING,
    ),
]
RgbTopic = Annotated[
    str | None,
    Option(
        metavar="TOPIC",
        help="A bag's colour images; `none` tracks by depth alone.",
        rich_help_panel=_RECORDING,
    ),
]
DepthTopic = Annotated[
    str | None, Option(metavar="TOPIC", help="A bag's depth images.", rich_help_panel=_RECORDING)
]
Cameras = Annotated[
    str | None,
    Option(
        metavar="all|NAME,NAME",
        help="Use several of a bag's cameras. The trajectory is that of the first.",
        rich_help_panel=_RECORDING,
    ),
]
SwapRedBlue = Annotated[
    bool,
    Option("--swap-red-blue", help="For colour stored the other way.", rich_help_panel=_RECORDING),
]
DepthScale = Annotated[
    float | None,
    Option(
        metavar="UNITS_PER_METRE",
        help="1000 for millimetres, in place of the recording's own.",
        rich_help_panel=_RECORDING,
    ),
]
Start = Annotated[
    int, Option(metavar="N", help="Leave out the first N frames.", rich_help_panel=_RECORDING)
]
MaxFrames = Annotated[
    int | None, Option(metavar="N", help="Take at most N frames.", rich_help_panel=_RECORDING)
]
Every = Annotated[int, Option(metavar="N", help="Take one frame in N.", rich_help_panel=_RECORDING)]
Fps = Annotated[
    float | None,
    Option(
        metavar="N",
        help="The rate of a camera, or of a recording that has no stamps.",
        rich_help_panel=_RECORDING,
    ),
]
Record = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Keep all that a RealSense sends, as a .db3 bag.",
        rich_help_panel=_RECORDING,
        readable=False,
    ),
]
Odometry = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Outside poses, such as a phone's, as a prior for tracking.",
        rich_help_panel=_RECORDING,
    ),
]
Mask = Annotated[
    Path | None,
    Option(
        metavar="IMAGE",
        help="White where pixels are to be ignored. Short for --set input.mask=IMAGE.",
        rich_help_panel=_RECORDING,
    ),
]
Poses = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Fuse with these TUM poses instead of tracking.",
        rich_help_panel=_RECORDING,
    ),
]
Up = Annotated[
    str | None,
    Option(
        metavar="x|-x|y|-y|z|-z",
        help="Roughly which axis is up: of the first image (y is down), or of the poses' world.",
        rich_help_panel=_RECORDING,
    ),
]
Load = Annotated[
    Path | None,
    Option(
        metavar="MAP",
        help="Go on from a map.efmap, or from the output folder that holds one.",
        rich_help_panel=_SAVED_MAPS,
    ),
]
Localize = Annotated[
    bool,
    Option(
        "--localize",
        help="Track in the loaded map, and leave it as it is.",
        rich_help_panel=_SAVED_MAPS,
    ),
]
Preset = Annotated[
    str,
    Option(
        metavar="default|fine",
        help="fine tracks and fuses every frame at full resolution.",
        rich_help_panel=_SETTINGS,
    ),
]
ConfigFile = Annotated[
    Path | None,
    Option(
        "--config",
        metavar="FILE",
        help="YAML settings, as `elasticfusion config` prints them.",
        rich_help_panel=_SETTINGS,
    ),
]
Assignments = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="GROUP.NAME=VALUE",
        help="One setting; may be repeated.",
        rich_help_panel=_SETTINGS,
    ),
]
Model = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="The kind of map: surfels, tsdf, submaps or directional.",
        rich_help_panel=_SETTINGS,
    ),
]
View = Annotated[bool, Option("--view", help="Watch the run in a window. Needs Open3D.")]
Refine = Annotated[
    bool, Option("--refine", help="Then refine the map, as `elasticfusion refine` does.")
]
SavedMap = Annotated[
    Path, Argument(metavar="MAP", help="A map.efmap, or the output folder that holds one.")
]
Grid = Annotated[bool, Option("--grid", help="Also write grid.yaml and grid.pgm, for Nav2.")]
Mesh = Annotated[bool, Option("--mesh", help="Also write mesh.ply, of coloured triangles.")]
NoLoops = Annotated[
    bool,
    Option("--no-loops", help="Short for --set loops.enabled=false.", rich_help_panel=_SETTINGS),
]
Lights = Annotated[
    bool,
    Option("--lights", help="Find light sources; write lights.json.", rich_help_panel=_SETTINGS),
]
Backend = Annotated[
    str | None,
    Option(
        metavar="auto|cpu|opengl|cuda",
        help="Short for --set compute.backend=NAME.",
        rich_help_panel=_SETTINGS,
    ),
]
Threads = Annotated[
    int | None,
    Option(metavar="N", help="Short for --set compute.threads=N.", rich_help_panel=_SETTINGS),
]
