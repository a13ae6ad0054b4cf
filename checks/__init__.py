"""Runs the long checks by part, and skips the parts that no change since their pass can affect."""
