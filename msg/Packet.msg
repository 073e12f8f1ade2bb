# No node sends this. It is here for programs that were built against it.

string scalars  # a JSON object of the fields that are not arrays
Array[] arrays
