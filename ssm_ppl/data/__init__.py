"""Tables, calendars and covariates, read into labelled arrays."""
