"""A ratchet that is switched on and off at random, and one that is rocked."""

import numpy as np
from matplotlib import pyplot

import nessfp as nf

FORCE = "cos(2*pi*x) + cos(4*pi*x)/2"

modes = {"on": nf.Langevin(FORCE, diffusion=0.02, periods={"x": 1}), "off": nf.Langevin("0", diffusion=0.02)}
flashing = nf.Switching(modes, {("on", "off"): "r", ("off", "on"): "r"}, parameters={"r": 2})
rates = np.geomspace(0.05, 200, 13)
speeds = [flashing.with_parameters(r=rate).steady_state().flux("x", 0) for rate in rates]
print(f"flashing: the greatest speed is {min(speeds):.5f}, near the rate {rates[np.argmin(speeds)]:.2g}")

rocking = nf.Langevin(FORCE + " + 1.5*cos(7*t)", diffusion=0.1, periods={"x": 1}, drive_period="2*pi/7")
state = rocking.steady_state()
print(f"rocking: the speed is {state.flux('x', 0):.3g} ± {state.flux_error('x', 0):.1g}")

figure, (curve, mean, cycle) = pyplot.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
curve.semilogx(rates, speeds, marker=".")
curve.set(xlabel="rate of switching", ylabel="speed", title="flashing")
state.plot([mean, cycle])
mean.set_title("rocking: mean over the cycle")
figure.savefig("ratchet.png")
