"""A three-state motor: its cycle, its stall, and the dissipation that its precision demands."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import nessfp as nf

motor = nf.load(Path(__file__).with_name("motor.toml"))
step = {("bound", "stepped"): 1}

# The motor stalls where the rates round its cycle multiply to the same in both directions.
stall = np.log((2 * 10 * 5) / (1 * 1 * 0.01))
stalled = motor.with_parameters(load=stall)
print(f"at the load {stall:.2f}, detailed balance holds: {stalled.has_detailed_balance}")  # 9.21
assert stalled.has_detailed_balance

loads = np.linspace(0, 12, 61)
states = [motor.with_parameters(load=load).steady_state() for load in loads]
speed = np.array([state.flux(step) for state in states])
dissipation = np.array([state.entropy_production for state in states])
bound = np.array([state.uncertainty_bound(step) for state in states])
np.testing.assert_allclose(dissipation, speed * (stall - loads))
assert (bound <= dissipation).all()

figure, (cycle, curve, cost) = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained")
states[0].plot(ax=cycle)
curve.plot(loads, speed)
curve.plot(stall, 0, "ko", label="exact stall")
curve.set(xlabel="load", ylabel="steps per unit time")
curve.legend()
cost.semilogy(loads, dissipation, label="entropy production")
cost.semilogy(loads, bound, "--", label="2 mean² / variance")
cost.set(xlabel="load", ylabel="rate", ylim=(1e-4, 300))
cost.legend()
figure.savefig("molecular_motor.png")
