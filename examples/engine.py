"""A Brownian Stirling engine: a trap is loosened in a hot bath, and tightened in a cold one."""

import numpy as np
from matplotlib import pyplot

import nessfp as nf

IS_HOT = "mod(t, period) < period/2"
STIFFNESS = "(1 + 4*abs(mod(t, period)/period - 1/2))"
engine = nf.Langevin(
    f"-{STIFFNESS}*x",
    diffusion=f"where({IS_HOT}, hot, cold)",
    parameters={"period": 10, "hot": 3, "cold": 1},
    drive_period="period",
)
state = engine.steady_state()

# The power put out is −⟨∂U/∂t⟩. With the first law, it and the entropy production give the heat taken in.
power = state.average(f"where({IS_HOT}, 4, -4)/period * x^2/2")
hot, cold = engine.parameters["hot"], engine.parameters["cold"]
heat = (power + cold * state.entropy_production) / (1 - cold / hot)
print(f"power {power:.4f}, efficiency {power / heat:.3f}, Carnot's {1 - cold / hot:.3f}")

times = np.linspace(0, state.drive_period, 81)
instants = [state.at_time(time) for time in times]
figure, (loop, mean, cycle) = pyplot.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
loop.plot(1 + 4 * np.abs(times / times[-1] - 1 / 2), [now.covariance[0, 0] for now in instants])
loop.set(xlabel="stiffness", ylabel="⟨x²⟩", title="the work is half this area")
state.plot([mean, cycle])
figure.savefig("engine.png")
