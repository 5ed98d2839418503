"""Tune a flashing ratchet for speed under a budget of dissipation, and confirm it by simulation."""

import numpy as np

import nessfp as nf

BUDGET = 3.0  # entropy production, in k_B per unit time

# The potential U (sin x + s sin 2x) is switched on and off at random. Neither mode alone moves the particle.
on = nf.Langevin(
    "-U*(cos(x) + 2*s*cos(2*x))", diffusion=1, parameters={"U": 2, "s": 0.25}, periods={"x": 2 * np.pi}
)
off = nf.Langevin("0", diffusion=1)
ratchet = nf.Switching(
    {"on": on, "off": off},
    {("on", "off"): "release", ("off", "on"): "capture"},
    parameters={"release": 1, "capture": 1},
)

best = nf.design.tune(
    ratchet,
    {"U": (0.5, 12), "s": (0, 0.6), "release": (0.05, 20), "capture": (0.05, 20)},
    maximize="2*pi*J",
    fluxes={"J": ("x", 0)},
    subject_to=[f"entropy_production < {BUDGET}"],
    starts=2,
)
print(best)
best.plot()[0].figure.savefig("ratchet_tuning.png")

run = nf.simulate(best.model, 25, 0.01, paths=2048, start=best.state, save_every=None, seed=1)
speed, error = run.statistics.velocity.value[0], run.statistics.velocity.error[0]
print(f"\nSimulated speed: {speed:.4f} ± {error:.4f}, against {best.value:.4f}")
assert abs(speed - best.value) < 4 * error < best.value / 3
