"""The coordinates in which NUTS samples a linear model whose basis is free."""
