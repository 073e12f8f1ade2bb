"""The steps of `merge` and `edit`."""
