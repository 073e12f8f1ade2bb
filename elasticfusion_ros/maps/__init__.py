"""The four dense maps, behind one interface."""
