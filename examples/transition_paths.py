"""How the Maier-Stein system switches between its wells when its drift is not a gradient."""

import matplotlib.pyplot as plt

import nessfp as nf

grid = nf.Grid([(-1.5, 1.5), (-0.9, 0.9)], (128, 96))
model = nf.Langevin(["x - x^3 - 10*x*y^2", "-(1 + x^2)*y"], noise=0.05, grid=grid)
left, right = "(x + 1)^2 + y^2 < 0.04", "(x - 1)^2 + y^2 < 0.04"
flux = model.reactive_flux(left, right)

# Between two equal wells, the slowest relaxation is about twice the rate of switching.
slowest = -model.eigenvalues(2)[1].real
print(f"switching rate {flux.rate_constant:.3g}, half the slowest eigenvalue {slowest / 2:.3g}")
assert abs(2 * flux.rate_constant / slowest - 1) < 0.02

figure, (chance, paths) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
model.committor(left, right).plot(ax=chance)
flux.plot(ax=paths)
chance.set_title("Chance of reaching the right well first")
paths.set_title("Paths from left to right")
figure.savefig("transition_paths.png")
