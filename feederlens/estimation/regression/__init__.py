"""Multiple linear regression, junction by junction from the head downwards. It needs the head's voltage.

Each connection m gives one linear equation a tick, for its drop from the head, and a junction solves

    minimise over its open θ:   Σ_its connections Σ_t  w_tm·(V_head,t − V_tm − Σ_u H_tmu·θ_u − offset_m)²,

where H is the drop for an ohm of each unknown on the path, and the lines that earlier junctions fixed stay
fixed. A value that no cable could have is set to zero, and the junction is solved again. This is section 3.3
of the thesis behind Wang, Liu and Ochoa, "Assessing the effects of DER on voltages using a smart meter-driven
three-phase LV feeder model".

- `equations` sets up each connection's equations, and pools them all in one fit.
- `junctions` walks down from the head, and has the rules for dropping a variable.
- `estimator` is the way in. It takes the values from the walk, and the error bars from the pooled fit.
"""
