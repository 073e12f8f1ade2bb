# The ROS 2 package. colcon builds it, and so does setup.py for scripts/install-ros.
cmake_minimum_required(VERSION 3.20)
project(elasticfusion_ros C CXX)

set(ELASTICFUSION_PYTHON "" CACHE STRING
  "A Python that has the libraries of pyproject.toml. If empty, an environment is made with pip.")
set(ELASTICFUSION_EXTRAS "" CACHE STRING "For that environment, with commas: view, export, opengl, cuda.")
option(ELASTICFUSION_COMPILE "Compile the kernels now, and not at the first start." ON)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(std_msgs REQUIRED)
find_package(service_msgs QUIET)  # every service uses it, where it exists
include(compat/mend_wheels.cmake)

file(GLOB interfaces RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} CONFIGURE_DEPENDS msg/*.msg srv/*.srv)
rosidl_generate_interfaces(${PROJECT_NAME} ${interfaces} DEPENDENCIES geometry_msgs std_msgs)
# Most of the build would go on reading the same headers for each message.
set(support ${PROJECT_NAME}__rosidl_typesupport)
foreach(target ${support}_c ${support}_cpp ${support}_fastrtps_c ${support}_fastrtps_cpp
    ${support}_introspection_c ${PROJECT_NAME}__rosidl_generator_py)
  if(TARGET ${target})
    set_target_properties(${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
    target_compile_options(${target} PRIVATE -w)  # joined, the files repeat their declarations
  endif()
endforeach()
if(TARGET ${support}_introspection_cpp)  # whose files cannot be joined
  target_precompile_headers(${support}_introspection_cpp PRIVATE <algorithm> <memory> <string> <vector>)
endif()

# The generator has made a Python package of this name already, so the sources join it.
ament_get_python_install_dir(python_folder)
install(DIRECTORY ${PROJECT_NAME} DESTINATION ${python_folder} PATTERN __pycache__ EXCLUDE)
install(DIRECTORY config launch rviz DESTINATION share/${PROJECT_NAME} PATTERN __pycache__ EXCLUDE)
install(FILES resource/${PROJECT_NAME} DESTINATION share/ament_index/resource_index/packages)

set(python "${ELASTICFUSION_PYTHON}")
if(NOT python AND DEFINED ENV{VIRTUAL_ENV})
  execute_process(COMMAND $ENV{VIRTUAL_ENV}/bin/python -c "import numba, rosbags, typer"
    RESULT_VARIABLE lacks_libraries OUTPUT_QUIET ERROR_QUIET)
  if(NOT lacks_libraries)
    set(python $ENV{VIRTUAL_ENV}/bin/python)
  endif()
endif()
if(NOT python)
  find_package(Python3 REQUIRED COMPONENTS Interpreter)
  set(environment ${CMAKE_INSTALL_PREFIX}/opt/${PROJECT_NAME})
  set(python ${environment}/bin/python)
  install(CODE "execute_process(COMMAND_ERROR_IS_FATAL ANY COMMAND [[${Python3_EXECUTABLE}]]
    [[${CMAKE_CURRENT_SOURCE_DIR}/scripts/make_environment.py]] [[${environment}]]
    [[${ELASTICFUSION_EXTRAS}]])")
endif()
if(ELASTICFUSION_COMPILE)
  install(CODE "execute_process(WORKING_DIRECTORY [[${CMAKE_INSTALL_PREFIX}/${python_folder}]]
    COMMAND [[${python}]] -m ${PROJECT_NAME}.ros.warm_up)")
endif()

# Each program names that Python, so that no environment has to be activated.
function(install_program name module arguments destination)
  set(program ${CMAKE_CURRENT_BINARY_DIR}/programs/${name})
  configure_file(scripts/program.in ${program} @ONLY)
  install(PROGRAMS ${program} DESTINATION ${destination})
endfunction()

foreach(name odometry mapping loop_closure light_estimation slam player explorer simulated_robot)
  install_program(${name} ros.main "'${name}'" lib/${PROJECT_NAME})
endforeach()
install_program(preflight ros.launch.preflight "" share/${PROJECT_NAME})
install_program(elasticfusion cli.main "" bin)

ament_export_dependencies(rosidl_default_runtime)
ament_package()
