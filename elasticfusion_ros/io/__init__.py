"""All that reads or writes files: sources, saved maps, exports and the report."""
