"""Which steps of a path each term of a traced function reads, and those terms one step at a time."""
