"""The tolerances that mean the same wherever they are used."""

import numpy as np

ROUNDING = 1e-8  # Numbers that differ by a smaller share are the same, rounded on two routes.
SIGNIFICANT = 3.0  # A difference between two estimates counts if it has so many standard errors.
VAST = 1e6  # A factor of this size stands for an infinite one, and swamps no sum.
NUDGE = 1e-7  # The step of a difference that reads a slope.
FLAT = 1e-4  # A slope that was read so is rounding, if it is a smaller share of the others.
MOST_ITERATIONS = 60  # Of a search for a root or a mode. So many bisect a float.
NORMAL_REACH = 5.0  # Under 10⁻⁶ of a normal law lies beyond so many standard deviations.
WITHIN_A_STEP = np.array([0.11, 0.5, 0.89])
"""Where coefficients in `t` are read. Uneven shares keep a whole number of seasons from hiding."""

SEARCHED_ROWS = 1000  # A search for starts reads so many rows.
RIVAL = 8.0  # A lower maximum within this of the best counts too. A slightly wrong model can close that gap.
VOUCHED = 0.5  # With more error or doubt than this, a log-likelihood is not reported.


TIE_OF_MAXIMA = 2e-3  # What the tolerances of two optimisers can leave between equal log-likelihoods.
