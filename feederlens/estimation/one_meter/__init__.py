"""One meter alone: its impedance from the source, from steps of its voltage and of its current.

From one tick to the next, the voltage of each of a meter's phases falls by

    −ΔV = Re(Z·ΔI + Zm·ΔJ) + e,

where I is that phase's current, J the sum of the meter's other phases' currents, and e all that the source
and the neighbours did meanwhile. Z and Zm are the self and the mutual impedance of the Thévenin equivalent
at the meter: the service, the mains, the transformer and the network above. Taking steps removes the
voltmeter's offset and most of the source's wander. Least squares gives Z as long as e is independent of ΔI.
It is not quite, and that bias, which no length of record averages out, decides the error bars.

- `steps` turns readings into sums of products, in constant memory.
- `impedance` solves them, with error bars.
- `headroom` keeps the highest and the lowest voltages, and gives the power that would reach a limit.
"""
