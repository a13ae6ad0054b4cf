"""Which steps of a path each term of a traced function reads, and those terms step by step."""
