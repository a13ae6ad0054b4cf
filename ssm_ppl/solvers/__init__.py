"""Ways to integrate a path out, and to describe its posterior, behind one interface."""
