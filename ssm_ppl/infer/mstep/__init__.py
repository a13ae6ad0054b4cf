"""The M-step that EM, variational EM and blocked Gibbs share.

Given the path, a linear-Gaussian model is a few regressions: the start, the transition, and each
emission. `plan` finds which sites fill them, `statistics` sums what the E-step knows, and `sweep`
updates each block of sites from its conditional posterior.
"""
