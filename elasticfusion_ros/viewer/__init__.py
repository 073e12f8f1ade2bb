"""A window on the map, drawn by Open3D in a process of its own.

There it neither holds Python's lock while mapping waits, nor takes the map with it in a crash.
"""
