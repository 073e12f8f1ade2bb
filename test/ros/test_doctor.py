"""`elasticfusion doctor`, with libraries that are broken and a camera that is set up wrongly."""

import os
import subprocess
import sys

import numpy as np
import pytest


def doctor(**environment):
    command = [sys.executable, "-m", "elasticfusion_ros", "doctor"]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


def faults(log):
    return [line for line in log.splitlines() if line.startswith("FAULT")]


def test_a_library_that_does_not_load_is_named_with_its_remedy(checkout, tmp_path):
    error = "module 'coverage.types' has no attribute 'Tracer'"
    (tmp_path / "numba.py").write_text(f'raise AttributeError("{error}")')
    ran = doctor(PYTHONPATH=os.pathsep.join([str(tmp_path), str(checkout)]))
    assert ran.returncode == 1 and "Traceback" not in ran.stderr
    assert "numba" in faults(ran.stdout)[0] and "coverage>=7.6.1" in faults(ran.stdout)[0]


def examine(rig, send, *arguments):
    run = rig.run("-m", "elasticfusion_ros", "doctor", f"namespace:={rig.namespace}", *arguments)
    rig.wait_for(lambda: rig.node.count_subscribers(f"{rig.namespace}/depth/image"))
    rig.patient = False
    rig.wait_for(lambda: run.process.poll() is not None, send, pause_s=0.05)
    rig.patient = True
    return run


def test_a_good_camera_passes(rig):
    def send():
        rig.mount()
        rig.send()

    run = examine(rig, send)
    assert run.wait() == 0 and not faults(run.log)
    assert "320x240" in run.log and "TF links 'base_link' to 'camera_optical'" in run.log


@pytest.mark.slow
def test_each_fault_of_a_camera_is_named(rig):
    from rig import OPTICAL, messages_of
    from std_msgs.msg import Header
    from tf2_msgs.msg import TFMessage

    from elasticfusion_ros.ros.conversions.poses import transform_message

    def unregistered(frame):
        depth = messages_of(frame)["depth/image"]
        depth.header.frame_id = "depth_optical"
        return {"depth/image": depth}

    def send():
        rig.mount(("base_link", OPTICAL, np.eye(4)))
        link = transform_message(Header(frame_id="map"), "odom", np.eye(4))
        rig.publish("/tf", TFMessage(transforms=[link]))
        rig.time_s += 1 / 6
        rig.send(unregistered)

    run = examine(rig, send)
    signs = "at 5 Hz", "not registered", "no optical frame", "stop AMCL"
    assert run.wait() == 1
    assert all(sign in line for sign, line in zip(signs, faults(run.log), strict=True))

    run = examine(rig, rig.send, "rgb_topic:=wrong/image")
    assert run.wait() == 1 and f"{rig.namespace}/rgb/image" in faults(run.log)[0]
