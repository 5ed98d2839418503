"""A gene that switches on and off makes mRNA in bursts. If it switches slowly, cells are of two kinds."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import hyp1f1, poch
from scipy.stats import poisson

import nessfp as nf

MAKING = 30
gene = nf.Reactions(
    {"Off <-> On": ("k", "k"), "On -> On + M": MAKING, "M -> 0": 1}, parameters={"k": 1}, start={"Off": 1}
)

figure, panel = plt.subplots(figsize=(6, 3.6), layout="constrained")
for k in (0.3, 10):
    mrna = gene.with_parameters(k=k).steady_state().marginal("M")
    counts = np.ravel(mrna.states)
    # The solution of Peccoud and Ycart.
    exact = poisson.pmf(counts, MAKING) * poch(k, counts) / poch(2 * k, counts)
    exact *= hyp1f1(k, 2 * k + counts, MAKING)
    np.testing.assert_allclose(mrna.probabilities, exact, atol=1e-6)
    fano = mrna.covariance[0, 0] / mrna.mean[0]
    print(f"variance / mean is {fano:.3f}, and exactly {1 + MAKING / 2 / (2 * k + 1):.3f}")
    panel.plot(counts, mrna.probabilities, "o", markersize=4, label=f"switching at the rate {k}")
    (curve,) = panel.plot(counts, exact, "k", linewidth=1)
curve.set_label("exact")
panel.set(xlabel="molecules of mRNA", ylabel="P*", xlim=(-1, 50))
panel.legend()
figure.savefig("gene_expression.png")
