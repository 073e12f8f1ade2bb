# The ROS wheels name include folders of the machine that built them, which CMake refuses.
# Include this after the last find_package. It changes nothing in a real installation.
get_directory_property(targets IMPORTED_TARGETS)
list(FILTER targets INCLUDE REGEX "__rosidl_generator_py$")
foreach(target IN LISTS targets)
  get_target_property(named ${target} INTERFACE_INCLUDE_DIRECTORIES)
  if(named MATCHES "/opt/python/")
    list(FILTER named EXCLUDE REGEX "^/opt/python/")
    set_property(TARGET ${target} PROPERTY INTERFACE_INCLUDE_DIRECTORIES ${named})
  endif()
endforeach()
