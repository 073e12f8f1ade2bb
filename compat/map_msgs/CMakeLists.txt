cmake_minimum_required(VERSION 3.20)
project(map_msgs C CXX)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)
include(../mend_wheels.cmake)

rosidl_generate_interfaces(${PROJECT_NAME} msg/OccupancyGridUpdate.msg DEPENDENCIES std_msgs)
ament_package()
