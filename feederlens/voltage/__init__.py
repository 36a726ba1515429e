"""What each voltage would be, and what it can be.

*What-if* solves the power flow for a loading. `loading` turns readings into one, and finds the source's
voltage behind the supply. `scenarios` are added to it with that source held, and `error_bars` carry a learnt
model's uncertainty into the result. `whatif` is the public face of these.

*Intervals* need no loading. `intervals` bounds every voltage from those that were read and the customers'
limits, with the currents' `sectors` and each bus's `bounds`.
"""
