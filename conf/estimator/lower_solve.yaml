# newton: Newton steps on the whole horizon, by banded Cholesky.
# fatrop: Fatrop on the whole horizon, as in the paper. Creating it is quadratic in the horizon, so it is cached.
solver: newton
# Where a solve starts when there is no earlier one. A failed solve is tried again from each of these in turn.
# guess: the estimator's own quick estimate. fatrop: a short Fatrop solver moved along the log.
cold_start: [guess, fatrop]
# A solve is accepted when its KKT residual, in standard deviations of the estimate, and the violation of Fatrop's
# constraints are this small.
kkt_tolerance: 1.0e-3
feasibility_tolerance: 1.0e-8
iterations: 60
# A longer segment is cut into pieces, to bound the memory.
longest_s: 300.0
