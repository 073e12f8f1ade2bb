# The ROS 2 package. colcon builds it, and so does setup.py for scripts/install-ros.
cmake_minimum_required(VERSION 3.20)
project(elasticfusion_ros C CXX)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(std_msgs REQUIRED)
find_package(service_msgs QUIET)  # every service uses it, where it exists
include(compat/mend_wheels.cmake)

file(GLOB interfaces RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} CONFIGURE_DEPENDS msg/*.msg srv/*.srv)
rosidl_generate_interfaces(${PROJECT_NAME} ${interfaces} DEPENDENCIES geometry_msgs std_msgs)

# The generator has made a Python package of this name already, so the sources join it.
ament_get_python_install_dir(python_folder)
install(DIRECTORY ${PROJECT_NAME} DESTINATION ${python_folder} PATTERN __pycache__ EXCLUDE)
install(DIRECTORY config launch rviz DESTINATION share/${PROJECT_NAME} PATTERN __pycache__ EXCLUDE)

# The Python on the PATH runs them, so that a virtual environment can supply Numba.
function(install_program name module arguments destination)
  set(program ${CMAKE_CURRENT_BINARY_DIR}/programs/${name})
  file(GENERATE OUTPUT ${program}
    CONTENT "#!/usr/bin/env python3\nfrom ${PROJECT_NAME}.${module} import main\n\nmain(${arguments})\n"
    FILE_PERMISSIONS OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
  install(PROGRAMS ${program} DESTINATION ${destination})
endfunction()

foreach(name odometry mapping loop_closure light_estimation slam player explorer simulated_robot)
  install_program(${name} ros.main "'${name}'" lib/${PROJECT_NAME})
endforeach()
install_program(elasticfusion cli.main "" bin)

ament_export_dependencies(rosidl_default_runtime)
ament_package()
