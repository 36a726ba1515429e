"""The years until growing demand takes a voltage to its lower limit, and the present cost of acting then.

    years = log(room) / log(1 + growth)        cost = investment / (1 + discount)^years

The room is the factor by which demand can grow. `costs` has these two equations and their source.

- `substations` takes the room as the allowed drop over today's drop, from a substation's peak currents and an
  equivalent impedance, which depends on how the load is spread (`distributions`).
- `modelled` takes it from a model's exact power flow (`growth`), as built and with customers moved to other
  phases (`swaps`).
"""
