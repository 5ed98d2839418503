"""A particle in a tilted periodic potential: its velocity, and its giant diffusion at the critical tilt."""

import matplotlib.pyplot as plt
import numpy as np

import nessfp as nf

DIFFUSION = 0.1
washboard = nf.Langevin("F - sin(x)", diffusion=DIFFUSION, parameters={"F": 1}, periods={"x": 2 * np.pi})

# The distance travelled has a mean and a variance that both grow in proportion to time.
tilts = np.linspace(0.2, 2, 19)
states = [washboard.with_parameters(F=tilt).steady_state() for tilt in tilts]
velocity, variance = np.transpose([state.cumulants("x") for state in states])
enhancement = variance / 2 / DIFFUSION

exact = [nf.models.exact.tilted_periodic_potential(tilt, 1, DIFFUSION).mean_velocity for tilt in tilts]
np.testing.assert_allclose(velocity, exact, rtol=1e-2)
print(f"at F = 1 the velocity is {velocity[8]:.3f}, and exactly {exact[8]:.3f}")  # 0.369 and 0.369
print(f"diffusion is up to {enhancement.max():.1f} times that of a free particle")  # 4.1

figure, (drift, spread) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
drift.plot(tilts, velocity, "o", label="nessfp")
drift.plot(tilts, exact, "k", linewidth=1, label="Stratonovich's formula")
drift.set(xlabel="tilt F", ylabel="mean velocity")
drift.legend()
spread.plot(tilts, enhancement, "o-")
spread.set(xlabel="tilt F", ylabel="effective diffusion / D")
figure.savefig("washboard.png")
