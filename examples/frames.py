"""From a pandas frame of readings to a model, and from there to a frame of what-if voltages.

python examples/frames.py
"""

from pathlib import Path

import pandas as pd

import feederlens

feeder = feederlens.cigre_feeder()  # or read_feeder("feeder.toml")

# In place of a query to a meter database: local times, its own names, and kilowatts.
simulated = feederlens.to_pandas(feeder, feederlens.simulate(feeder, days=2, step_s=300, gaps=0).readings)
export = pd.DataFrame(
    {
        "Timestamp": simulated["time"].dt.tz_convert("Europe/Berlin").dt.tz_localize(None),
        "Meter ID": simulated["meter"],
        "Phase": simulated["phase"].map({"a": "L1", "b": "L2", "c": "L3"}),
        "Voltage (V)": simulated["voltage_v"],
        "kW": simulated["active_power_w"] / 1000,
        "kvar": simulated["reactive_power_var"] / 1000,
    }
)
readings = feederlens.read_readings(export, feeder, timezone="Europe/Berlin")

estimate = feederlens.estimate(feeder, readings, relearn=True)
paths = feederlens.to_pandas(feeder, estimate)
print(paths.nlargest(3, "r_ohm")[["meter", "phase", "r_ohm", "min_r_ohm", "max_r_ohm"]])

# A scenario goes on top of the readings. The source is held, so the transformer's share of the rise counts.
scenarios = feederlens.read_scenarios(Path(__file__).with_name("solar.toml"), feeder)
rises = feederlens.to_pandas(feeder, feederlens.whatif(estimate.model, readings, scenarios=scenarios))
most = rises.loc[rises["rise_v"].idxmax()]
print(f"With {most['scenario']}, the largest rise is {most['rise_v']:.1f} V, at {most['meter']}.")

# A whole loading is a table like any other: here the same days, with 3 kW of sun on each phase around noon.
# Its voltage at the head is taken as given, so this shows the lines' share of the rise alone, and warns.
loads = feederlens.to_pandas(feeder, readings)
sunny = (loads["meter"] != feeder.head.meter) & loads["time"].dt.hour.between(10, 13)
loads.loc[sunny, "active_power_w"] -= 3000
results = feederlens.whatif(estimate.model, feederlens.read_readings(loads, feeder))
voltages = feederlens.to_polars(feeder, results)
worst = voltages.drop_nulls("voltage_v").top_k(1, by="voltage_v").row(0, named=True)
print(
    "With 9 kW on every roof and the head's voltage as it was read, "
    f"the highest voltage would be {worst['voltage_v']:.1f} V, at {worst['meter']} on {worst['time']:%d %B}."
)
