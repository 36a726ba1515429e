"""Parameter estimation: the lines' impedances from the meters' voltages and powers, with error bars.

Given the feeder's tree, every method looks for the unknowns θ (resistances and reactances) that solve

    minimise  Σ_ticks Σ_voltmeters  loss((V_read − V(θ, S) − offset) / σ)  +  prior(θ),    with θ ≥ 0,

where V(θ, S) is the voltage that the powers S would give, and each voltmeter has a constant offset. The
methods differ in the loss, and in how much of the feeder they fit at once. Each package states its own first
term, and the prior is the same for all:

- `joint/` is **the default**: weighted least squares on the exact power flow of the whole feeder.
- `bci/` is the Backward Calculation of Impedances, a few lines at a time. The meter agents run it.
- `regression/` is multiple linear regression, junction by junction from the head.
- `wlav/` is weighted least absolute values, with the true powers estimated too.

`one_meter/` stands apart: it needs no tree, and gives one meter's impedance from the source.

`supply/` then learns what lies above the head, from the joint estimate's voltages there.

`feederlens.workflows.estimate` chooses among them. Each method ends in normal equations, and they share:

- `parameters`, the unknowns; `structures`, the forms that a line's matrix may be held to; and `priors`.
- `selection`, which ticks are used; `loads`, their powers, and what is `unread` of them;
  `noise`, each voltmeter's σ.
- `shared_patterns`, which keeps the loads that nobody reads from biasing a fit; and `snapshots`,
  which does the same for voltages that are not means.
- `tree_flow`, which gives V(θ, S); and `jacobian`, which gives ∂|V|/∂θ.
- `normal_equations` and `observability`; and `fit`, which solves them under the priors and `passivity`.
- `model`, which makes a feeder of the solution; `uncertainty/`, its error bars; and `doubts`, the signs that
  it is wrong. `prediction` and `comparison` set it beside readings and beside the user's file.
- `thresholds`, which has the numbers behind their decisions, each with its reason.
"""
