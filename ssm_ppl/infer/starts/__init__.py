"""Starting values: the first ones, further ones for an optimiser, and the checks on them."""
