"""Reproduce the worked examples of Zia and Schmittmann with the general engine.

The paper is "Probability currents as principal characteristics in the statistical mechanics of
nonequilibrium steady states". This writes paper_results.png: the two-site TASEP, and another member of
its class.
"""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import sympy

import nessfp as nf
from nessfp import chains, models


def compare(name, found, expected):
    """Print the engine's result beside the closed form, and stop if they differ."""
    if np.ndim(found):
        print(f"  {name}: {np.size(found)} values, equal to {np.abs(found - expected).max():.0e}")
    else:
        print(f"  {name}: {found:.10f} (closed form {expected:.10f})")
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-13)


print("The two-site TASEP (section 5.1, appendix B)")
alpha, beta, gamma = sympy.symbols("alpha beta gamma", positive=True)
tasep = models.tasep(2, alpha, beta, gamma)
formulas = chains.exact_steady_state(tasep)
normalisation = 1 / formulas.probabilities[1]
print("  Z =", sympy.expand(normalisation))
for label, probability in zip(tasep.states, formulas.probabilities, strict=True):
    trees = [tree.weight for tree in chains.spanning_trees(tasep, label)]
    print(f"  Z P*{label} = {probability * normalisation}, from the trees {trees}")
print("  Z <J> =", formulas.flux(models.particle_current(tasep)) * normalisation)
(loop,) = chains.current_loops(tasep, (0, 0), (1, 0))
print(f"  Z K*(1 -> 3) = {loop.current * normalisation}, from the loop of weight {loop.forward}")
changes = {
    (tasep.states[source], tasep.states[target]): size / (normalisation * formulas.probabilities[source])
    for (source, target), size in zip(
        combinations(range(4), 2), sympy.symbols("e1:7", positive=True), strict=True
    )
}
general = chains.add_balanced_rates(tasep, changes)
assert chains.are_equivalent(tasep, general)
production = chains.exact_steady_state(general).entropy_production
print("  entropy production:", formulas.entropy_production)
print("  Z times that, with the six-parameter Delta added:")
print("   ", sum(term * normalisation for term in production.args))

print("Mass transport (section 5.2, appendix C)")
site_weight, chip_rate = 1 / np.arange(1, 8) ** 3, 1 / np.arange(1, 7)
plain = models.mass_transport(4, 6, site_weight, chip_rate)
mixed = models.mass_transport(4, 6, site_weight, chip_rate, long_range_rate=5)
factorised = models.exact.mass_transport_probabilities(4, 6, site_weight)
compare("factorised P*", plain.steady_state().probabilities, factorised)
compare("K* with long-range moves", *(chain.steady_state().currents.toarray() for chain in (mixed, plain)))
slow, quick = (-chain.eigenvalues(2)[1].real for chain in (plain, mixed))
print(f"  slowest relaxation rate: {slow:.3f}, and {quick:.3f} with them")
before, after = [0.5, 0.2, 0.3], [0.41, 0.33, 0.26]
for name, weights in (("v = m^2, u = m", (np.square, np.abs)), ("v = m, u = m^2", (np.abs, np.square))):
    model = models.ParallelUpdate(3, 1.0, *weights)
    density, current = model.density(before), model.current(before, after)
    print(f"  parallel update, {name}: P* = {density:.5f}, K* = {current:.5f}")

print("The two-temperature Ising ring (section 5.3)")
temperatures = (3.0, 1.0)
ising = models.two_temperature_ising(8, temperatures)
state = ising.steady_state()
contrast = np.tanh(2 / temperatures[1]) - np.tanh(2 / temperatures[0])
compare("Hilhorst's P*", state.probabilities, models.exact.ising_probabilities(8, temperatures))
compare("reduced current", state.flux(models.flip_current(ising)), contrast / 16)
compare("heat flow per site", state.flux(models.heat_current(ising)), contrast / 2)

print("Gaussian steady states (section 5.4, appendix D)")
force, noise = np.array([[2, 1], [-0.5, 1]]), np.array([[2, 0.5], [0.5, 1]])
linear = nf.OrnsteinUhlenbeck(force, noise=noise)
gaussian = linear.steady_state()
covariance, circulation = gaussian.covariance, gaussian.circulation
compare("C as a sum over modes", linear.modes().covariance, covariance)
compare("A as a sum over modes", linear.modes().circulation, circulation)
compare("F = (N/2 + A) inv(C)", (noise / 2 + circulation) @ np.linalg.inv(covariance), force)
print("  the printed order gives", np.linalg.solve(covariance, noise / 2 + circulation).round(3).tolist())

figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
one_way = models.tasep(2, 1.0, 0.6, 1.5)
with_pairs = chains.add_balanced_rates(chains.with_entropy_production(one_way, 1.0), {((0, 0), (1, 1)): 1})
for chain, panel, title in zip(
    (one_way, with_pairs), panels, ("TASEP", "with back hops and pair creation"), strict=True
):
    nf.plot.steady_state(chain.steady_state(), ax=panel)
    panel.set_title(f"{title}\nentropy production {chain.steady_state().entropy_production:.3g}")
figure.savefig("paper_results.png")
