"""A nonlinear system's likelihood and states: the host's side of the estimator in `core.systems`."""
