"""The sandwiches of an Ornstein-Uhlenbeck fit, against those of statsmodels for the same autoregression."""

import numpy as np
import statsmodels.api as sm

import sam_jax as sam
from benchmarks.common import show

if __name__ == "__main__":
    bills, dt, rows = sam.datasets.tbill(), 0.25, []
    result = sam.fit(sam.models.OrnsteinUhlenbeck(), bills.values, dt=dt)
    regression = sm.OLS(bills.values[1:], sm.add_constant(bills.values[:-1]))
    for kind, lags, options in (
        ("robust", None, ("HC0",)),
        ("hac", 4, ("HAC", {"maxlags": 4})),
        ("hac", 12, ("HAC", {"maxlags": 12})),
    ):
        peer = regression.fit("qr", *options)
        ours = np.sqrt(result.cov_params(kind, lags)[0, 0])
        rows.append([kind, lags or "", f"{ours:.6f}", f"{peer.bse[1] / peer.params[1] / dt:.6f}"])  # κ = −log(slope)/dt
    show("The standard error of kappa on the Treasury bills", ["covariance", "lags", "sam-jax", "statsmodels"], rows)
