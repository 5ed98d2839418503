"""A noisy oscillator beyond a Hopf bifurcation. Its density is a ring, round which the current runs."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import truncnorm

import nessfp as nf

DIFFUSION, FREQUENCY = 0.1, 1.0
oscillator = nf.Langevin(
    ["(1 - x^2 - y^2)*x - w*y", "(1 - x^2 - y^2)*y + w*x"], diffusion=DIFFUSION, parameters={"w": FREQUENCY}
)
state = oscillator.steady_state()

# Exactly, r² is normal about 1 and cut off at 0, and the entropy production is w² ⟨r²⟩ / D.
width = np.sqrt(2 * DIFFUSION)
squared_radius = truncnorm(-1 / width, np.inf, loc=1, scale=width)
exact = FREQUENCY**2 * squared_radius.mean() / DIFFUSION
print(f"entropy production {state.entropy_production:.1f}, and exactly {exact:.1f}")  # 10.1 and 10.1

figure, (plane, cut) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
state.plot(ax=plane)
x = np.linspace(-1.8, 1.8, 145)
cut.plot(x[::4], state.density_at(np.column_stack([x, 0 * x]))[::4], "o", label="nessfp")
cut.plot(x, squared_radius.pdf(x**2) / np.pi, "k", linewidth=1, label="exact")
cut.set(xlabel="x", ylabel="P* along y = 0", ylim=(0, 0.35))
cut.legend(loc="upper center", ncols=2)
figure.savefig("limit_cycle.png")
