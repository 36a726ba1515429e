"""How far a learnt model may be off: error bars on lines and paths, and a check on readings held out.

The error of the lines' impedances is taken as the sum of three independent parts,

    ΔZ = Z(L·e)  +  Δ_gain(g)  +  Δ_guess(q),    where L·Lᵀ = (G + G_prior)⁻¹,

and e, g and q are standard normal. The first part is the fit's noise, from its gain matrix G. The others do
not average out: each meter's fixed error in power, and the error of any reactive power that was guessed. An
interval is the value ± 1.96 standard deviations. A model also keeps 64 draws of ΔZ, for what-if to use.

- `error_draws` makes the draws. `gains` has the second part, and `guessed_reactive` the third.
- `lines` and `paths` give the intervals. `groups` finds lines of which only the sum is observable.
- `held_out` scores the model on voltages that it was not learnt from.
- `next_meter` finds where one more meter would narrow the intervals most.
"""
