"""Map with a live camera: `camera:=realsense`, or name its topics. The other files include this."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

from elasticfusion_ros.ros.launch.arguments import Arguments
from elasticfusion_ros.ros.launch.supervisor import supervised

# Name, default and description. An empty one leaves the choice to the preset or to params_file.
ARGUMENTS = [
    ("camera", "", "A driver's preset: azure_kinect, orbbec, realsense, turtlebot4 or zed."),
    ("cameras", "", "Several, as NAME,NAME: their topics' namespaces. In replay, also all."),
    ("rgb_topic", "", "Colour images, raw or compressed."),
    ("depth_topic", "", "Depth images, raw or compressedDepth."),
    ("camera_info_topic", "", "The colour camera's calibration; by default, beside rgb_topic."),
    ("depth_info_topic", "", "The depth camera's calibration, if depth is not registered."),
    ("stereo", "", "Take a stereo pair, not colour and depth; by default, if left_topic is given."),
    ("left_topic", "", "Its left images; raw ones, unless the name has `rect` in it."),
    ("right_topic", "", "Its right images."),
    ("left_info_topic", "", "The left camera's calibration; by default, beside left_topic."),
    ("right_info_topic", "", "The right camera's calibration; by default, beside right_topic."),
    ("imu_topic", "", "An IMU, if there is one; by default, imu."),
    ("odom_prior_topic", "", "Outside odometry, as a prior; by default, odom_prior."),
    ("odom_topic", "", "Where odometry goes, if the robot's base has taken odom."),
    ("frame_id", "", "The robot's frame; by default, base_link."),
    ("params_file", "", "A file of ROS parameters, or of settings as for `--config`."),
    ("namespace", "", "For the nodes and their topics."),
    ("own_tf", "false", "Use tf and tf_static in the namespace, as Nav2 does."),
    ("use_sim_time", "false", "Follow /clock."),
    ("autostart", "", "false leaves the nodes unconfigured, for a lifecycle manager."),
    ("lights", "", "Find light sources; by default, as params_file says, else false."),
    ("model", "", "surfels, tsdf, submaps or directional; by default, as params_file says."),
    ("backend", "", "auto, cpu, opengl or cuda; by default, as params_file says, else auto."),
    ("rviz", "false", "Start RViz."),
    ("single_process", "false", "Run all the nodes in one process."),
    ("nodes", "", "Those to start on this machine, with commas between; by default, all."),
    ("robots", "", "Map for a fleet, as NAME,NAME: the namespaces in which odometry runs."),
    ("compress", "", "Compress the views between the nodes; by default, if nodes is given."),
    ("map", "", "A saved map to start from, or the folder that holds it."),
    ("output", "", "A folder that gets the results at shutdown."),
    ("ground_truth", "", "A TUM trajectory, for the ATE in the report."),
    ("mesh", "false", "Add mesh.ply to the results."),
    ("localization", "false", "Track in `map`, and leave it as it is."),
    ("database_path", "", "A folder for `output`, and for `map` too if it holds one."),
    ("approx_sync", "true", "false pairs only colour and depth of equal stamps."),
]


def generate_launch_description():
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, default, description in ARGUMENTS
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=start_nodes)])


def start_nodes(context):
    given = Arguments(context)
    remappings = [
        ("rgb/image", given.topics["rgb_topic"]),
        ("depth/image", given.topics["depth_topic"]),
        ("rgb/camera_info", given.topics["camera_info_topic"]),
        ("depth/camera_info", given.topics["depth_info_topic"]),
        ("left/image_rect", given.topics["left_topic"]),
        ("right/image_rect", given.topics["right_topic"]),
        ("left/camera_info", given.topics["left_info_topic"]),
        ("right/camera_info", given.topics["right_info_topic"]),
        ("imu", given.topics["imu_topic"]),
        ("odom_prior", given.topics["odom_prior_topic"]),
        ("odom", given.topics["odom_topic"]),
        *given.camera_remappings(),
        *given.namespace_remappings(),
    ]
    # Every setting may stand here too. None, "" and False leave a parameter to params_file.
    parameters = given.parameters(
        {
            "frame_id": given["frame_id"],
            "stereo": given.stereo,
            "max_stamp_gap_s": None if given.switch("approx_sync", True) else 0.0,
            "compress": given.switch("compress", bool(given["nodes"])),
            "robots": given.robots,
            "map": given.map,
            "localize": given.localising,
            "output": given.output,
            "ground_truth": given.path("ground_truth"),
            "mesh": given.switch("mesh"),
        }
    )

    def stage(name, **supervision):
        return Node(
            package="elasticfusion_ros",
            executable=name,
            name=None if name == "slam" else name,  # `slam` holds several nodes
            namespace=given.namespace,
            parameters=parameters,
            remappings=remappings,
            output="screen",
            **supervision,
        )

    def rviz(name, **supervision):
        return Node(
            package="rviz2",
            executable=name,
            namespace=given.namespace,
            arguments=["-d", given.rviz_file()],
            parameters=[{"use_sim_time": given.switch("use_sim_time")}],
            remappings=remappings,
            output="screen",
            **supervision,
        )

    # odometry, mapping and loop_closure; with lights, light_estimation too.
    nodes = [supervised(context, stage, name) for name in given.stages()]
    return [*nodes, supervised(context, rviz, "rviz2")] if given.switch("rviz") else nodes
