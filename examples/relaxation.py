"""The Fokker-Planck equation in time: diffusion from a point, with a drift towards an absorbing wall."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import invgauss

import nessfp as nf

SPEED, DIFFUSION, DISTANCE = 1.0, 0.25, 2.0
walker = nf.Langevin("v", diffusion=DIFFUSION, parameters={"v": SPEED})
times = np.linspace(0.2, 5, 25)
evolution = walker.evolve(0, times, absorbing=f"x > {DISTANCE}")

# The time of arrival has Schrödinger's inverse Gaussian law.
shape = DISTANCE**2 / (2 * DIFFUSION)
exact = invgauss(DISTANCE / SPEED / shape, scale=shape).sf(times)
np.testing.assert_allclose(evolution.survival, exact, atol=2e-3)
print(f"free at t = 2: {evolution.survival[9]:.2f}, and exactly {exact[9]:.2f}")  # 0.41 and 0.41

figure, (density, survival) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
evolution.plot(ax=density)
survival.plot(times, evolution.survival, "o", label="nessfp")
survival.plot(times, exact, "k", linewidth=1, label="exact")
survival.set(xlabel="time", ylabel="share not yet absorbed")
survival.legend()
figure.savefig("relaxation.png")
