"""`fit` and `Fit`, with their display, export to ArviZ and storage."""
