"""Weighted least absolute values (WLAV): the impedances and every tick's true powers, estimated together.

With z for every reading of V, P and Q at the meters and the head, and h for its value in the power flow,

    minimise over θ ≥ 0, the offsets, and each tick's S_t and E_t:   Σ_t Σ_readings |z − h(θ, S_t, E_t)| / σ.

These are equations 1, 6 and 7 of Vanin, Geth, D'hulst and Van Hertem, "Combined Unbalanced Distribution
System State and Line Impedance Matrix Estimation". Here each voltmeter also has an offset, θ has the weak
priors, and the solver is Gauss-Newton with iteratively reweighted least squares.

- `estimator` is the way in, and takes the steps.
- `states` fits each tick's powers S and head voltages E, and eliminates them from the normal equations.
- `matrix_bounds` has the paper's optional bounds on each line's matrix.
"""
