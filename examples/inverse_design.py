"""Three designs: the least dissipation, the fastest relaxation, and a double well with a chosen current."""

import matplotlib.pyplot as plt
import numpy as np

import nessfp as nf

figure, (cost, speed, flow) = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")

# Every split of the noise between two baths reaches this state, each at its own cost.
covariance, circulation = np.array([[1.0, 0.8], [0.8, 4.0]]), np.array([[0, 0.5], [-0.5, 0]])
shares = np.linspace(0.08, 0.85, 100)
splits = nf.OrnsteinUhlenbeck.from_steady_state(
    covariance, circulation, noise=[np.diag([share, 1 - share]) for share in shares]
)
cost.plot(shares, splits.steady_state().entropy_production, label="independent baths")
for diagonal, marker, label in ((True, "o", "best temperatures"), (False, "*", "best correlated noise")):
    frugal = nf.design.least_dissipation(covariance, circulation, noise_trace=1, diagonal=diagonal)
    entropy_production = frugal.steady_state().entropy_production
    cost.plot(frugal.noise[0, 0], entropy_production, marker, markersize=9, label=label)
    print(f"{label}: entropy production {entropy_production:.5g}")
cost.set(title="Least dissipation", xlabel="share of the noise on x", ylabel="entropy production")
cost.legend()

# Circulation lets the wide directions borrow the speed of the narrow ones.
covariance, times = np.diag([1.0, 4, 16, 64]), np.linspace(0, 40, 300)
for model, label in (
    (nf.OrnsteinUhlenbeck.from_steady_state(covariance, noise=2), "detailed balance"),
    (nf.design.fastest_relaxation(covariance, noise=2), "fastest circulation"),
):
    offsets = model.evolve(np.sqrt(np.diag(covariance)), times).mean / np.sqrt(np.diag(covariance))
    speed.semilogy(times, np.linalg.norm(offsets, axis=-1), label=label)
    print(f"{label}: slowest rate {model.modes().rates[0].real:.5g}")
speed.set(title="Fastest relaxation", xlabel="time", ylabel="offset in standard deviations")
speed.legend()

# A(x) changes sign between the wells, so they turn in opposite senses.
well = nf.Langevin.from_steady_state(
    "-(x^2 - 1)^2 - 2*y^2", [[0, "x/2"], ["-x/2", 0]], noise=1, variables=["x", "y"]
)
print("designed drift:", *well.dynamics.drift_texts, sep="\n  ")
grid = nf.Grid([(-2.2, 2.2), (-2.2, 2.2)], (96, 96))
state = well.steady_state(grid, method="chain")
x, y = np.moveaxis(grid.points, -1, 0)
target = np.exp(-((x**2 - 1) ** 2) - 2 * y**2)
distance = np.abs(state.density * grid.cell_volume - target / target.sum()).sum()
print(f"L1 distance from the target: {distance:.1e}")
nf.plot.steady_state(state, ax=flow)
flow.set_title("A designed double well")

figure.savefig("inverse_design.png")
