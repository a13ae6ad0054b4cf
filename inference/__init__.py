"""Runnable evidence on the engines: benchmarks beside peers, and calibration studies."""
