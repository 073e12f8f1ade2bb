# One of the dataclasses that pass between the stages. The nodes must be of the same version.
# A field's name is its path from the outermost dataclass, such as pose.stamp.

string scalars  # a JSON object of the fields that are not arrays
Array[] arrays
