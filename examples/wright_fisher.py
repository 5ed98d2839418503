"""The frequency of a gene under mutation and random drift. The noise vanishes at both ends."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import beta

import nessfp as nf

gene = nf.Langevin("a*(1 - x) - b*x", diffusion="x*(1 - x)", parameters={"a": 1, "b": 1})

figure, panel = plt.subplots(figsize=(6, 3.6), layout="constrained")
x = np.linspace(0.01, 0.99, 99)
for a, b in ((0.5, 0.5), (2, 5), (8, 4)):
    state = gene.with_parameters(a=a, b=b).steady_state()
    wright = beta(a, b)
    print(f"variance {state.covariance[0, 0]:.3g}, and exactly {wright.var():.3g}")
    np.testing.assert_allclose(state.covariance[0, 0], wright.var(), rtol=1e-3)
    panel.plot(x[1::3], state.density_at(x[1::3, None]), "o", label=f"a = {a}, b = {b}")
    (curve,) = panel.plot(x, wright.pdf(x), "k", linewidth=1)
curve.set_label("Wright's beta law")
panel.set(xlabel="frequency x", ylabel="P*", ylim=(0, 4))
panel.legend(ncols=2, loc="upper center")
figure.savefig("wright_fisher.png")
