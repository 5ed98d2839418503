"""A diffusing searcher finds its target soonest if it is sent back to the start at the right rate."""

import matplotlib.pyplot as plt
import numpy as np

import nessfp as nf


def searcher(rate):
    return nf.Langevin("0", diffusion=1, reset_rate=rate, reset_to=[0])


rates = np.geomspace(0.15, 25, 12)
times = [searcher(rate).mean_first_passage_time("x > 1").at(0) for rate in rates]
np.testing.assert_allclose(times, np.expm1(np.sqrt(rates)) / rates, rtol=1e-2)  # Evans and Majumdar
print(f"the shortest mean search takes {min(times):.2f}")  # 1.54

figure, (density, search) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
x = np.linspace(-4, 4, 161)
density.plot(x[2::4], searcher(1).steady_state().density_at(x[2::4, None]), "o", label="nessfp")
density.plot(x, np.exp(-np.abs(x)) / 2, "k", linewidth=1, label="exact")
density.set(xlabel="x", ylabel="P* at the rate 1, with no target")
density.legend()
smooth = np.geomspace(rates[0], rates[-1], 100)
search.semilogx(rates, times, "o")
search.semilogx(smooth, np.expm1(np.sqrt(smooth)) / smooth, "k", linewidth=1)
search.set(xlabel="rate of resetting", ylabel="mean time to reach x = 1")
figure.savefig("resetting.png")
