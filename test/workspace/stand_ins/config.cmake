# For fastcdr and fastrtps, whose own files are missing from the build of Humble or need others.
get_filename_component(prefix ${CMAKE_CURRENT_LIST_DIR}/../../.. ABSOLUTE)
if(NOT TARGET ${CMAKE_FIND_PACKAGE_NAME})
  add_library(${CMAKE_FIND_PACKAGE_NAME} SHARED IMPORTED)
  set_target_properties(${CMAKE_FIND_PACKAGE_NAME} PROPERTIES
    IMPORTED_LOCATION ${prefix}/lib/lib${CMAKE_FIND_PACKAGE_NAME}.so
    INTERFACE_INCLUDE_DIRECTORIES ${prefix}/include)
endif()
set(${CMAKE_FIND_PACKAGE_NAME}_VERSION 1.0)
