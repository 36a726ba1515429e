"""Hosting capacity by time-series power flow: what can be added before a limit is passed at some tick.

    capacity = the largest p with  g_k(S_t + p·a_t, E_t) ≤ limit_k  for every limit k and every tick t

S_t is the recorded loading, E_t is the source's voltage, and a_t is one watt of the addition at each customer
who takes part. The limits are the voltage band, less a margin for the model's error, the fuses and the
ratings.

`violations` evaluates the limits. `capacity` finds p by Brent's method, for all customers together and for
each alone. `uptake` is the stochastic form, in which customers take part at random.
"""
