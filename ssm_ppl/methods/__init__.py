"""One function for each `method=` of `fit`, with its checks."""
