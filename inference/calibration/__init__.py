"""Do the samplers draw from the posterior that they claim? `make calibrate`."""
