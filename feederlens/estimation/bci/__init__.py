"""BCI, the Backward Calculation of Impedances: least squares on a few lines at a time, from the far end up.

It is from Iakovlev, Evans and Mareels, "Low-Voltage Distribution Network Impedance Identification Based on
Smart Meter Data" (equations 14 and 15), which has one phase and a meter at every bus. Here each connection
has a *span*: the lines between it and a neighbouring voltmeter on its phase, its *anchor*. Each span solves

    minimise over θ, offset:   Σ_t w_t·(V_anchor − V_own − Σ_lines ±(|V + Z(θ)·I| − V) − offset)²,

where I is a line's current and V the voltage at its far end. The sign is minus for a line above the anchor.
Only sums of products are kept, so the meter agents run it in constant memory, and share no readings.

- `spans` chooses the anchors. `currents` passes the currents upstream, from line to line.
- `recursive` makes a span's equations, and is an agent's estimator. `sums` is all that it keeps.
- `edge` solves the sums of all spans together. `batch` does all this for a table of readings.
- `variants` has the paper's linearised and regularised forms, and `bias` says how far they are off.
"""
