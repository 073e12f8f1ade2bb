<?xml version="1.0"?>
<package format="3">
  <name>elasticfusion_ros</name>
  <version>0.1.0</version>
  <description>Dense RGB-D surfel SLAM on a CPU.</description>
  <maintainer email="maintainers@users.noreply.elasticfusionros.example">Elasticfusionros maintainers</maintainer>
  <license file="LICENSE">Apache-2.0</license>

  <exec_depend>python3-numba</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-opencv</exec_depend>
  <exec_depend>python3-pydantic</exec_depend>
  <exec_depend>python3-rich</exec_depend>
  <exec_depend>python3-scipy</exec_depend>
  <exec_depend>python3-typer</exec_depend>
  <exec_depend>python3-yaml</exec_depend>

  <test_depend>python3-hypothesis</test_depend>
  <test_depend>python3-pytest</test_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
