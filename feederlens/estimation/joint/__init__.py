"""The joint estimate, which is the default: weighted least squares on the exact power flow of the feeder.

For ticks t and voltmeters m, of which the head's meter is one, it solves

    minimise over θ ≥ 0, o, E:   Σ_t Σ_m  w_tm·(|V_m(θ, S_t, E_t)| + o_m − V_read,tm)²  +  prior(θ).

θ are the unknown impedances, o_m is a voltmeter's constant offset, and E_t are the head's three true
voltages. V is the power flow's voltage for the powers S_t, which are taken as read. The weight w_tm is
1 / (σ_m² + e_tm), and zero for a gap or a spike. The voltmeter's noise σ_m² is estimated from its residuals,
and e_tm is what pseudo-measurements of power and snapshots of voltage add to it.

The method is Gauss-Newton. E and o are eliminated from each step's normal equations by Schur complements, so
only θ is solved for. As E is fitted, no head meter is needed, except for the lines above all meters.

- `estimator` is the way in. It also tests whether the mains are transposed.
- `gauss_newton` takes the steps, and `solution` is a problem with its fit, which diagnosis reads too.
- `voltmeters` has one phase's residuals, weights, offsets and head voltage.
- `gain_matrix` adds up one phase's normal equations, and eliminates E and o.
"""
