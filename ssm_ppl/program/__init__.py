"""A model bound to its data: what its sites are used for, and its compiled code."""
