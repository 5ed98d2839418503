"""The totally asymmetric exclusion process on 12 sites, in its three phases."""

import matplotlib.pyplot as plt
import numpy as np

import nessfp as nf

SITES = 12
figure, (profiles, currents) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")

phases = {"high density": (0.8, 0.2), "maximal current": (1, 1), "low density": (0.2, 0.8)}
for phase, (entry_rate, exit_rate) in phases.items():
    chain = nf.models.tasep(SITES, entry_rate, exit_rate)
    occupation = chain.steady_state().probabilities @ np.asarray(chain.states)
    profiles.plot(occupation, "o-", label=phase)
profiles.set(xlabel="site", ylabel="mean occupation", ylim=(0, 1.05))
profiles.legend(ncols=3, fontsize="small", columnspacing=0.8, handlelength=1.2, loc="upper center")

entry_rates = np.linspace(0.1, 1, 10)
chains = [nf.models.tasep(SITES, rate, 1) for rate in entry_rates]
found = [chain.steady_state().flux(nf.models.particle_current(chain)) for chain in chains]
exact = [nf.models.exact.tasep_current(SITES, rate, 1) for rate in entry_rates]
np.testing.assert_allclose(found, exact, rtol=1e-8)
print(f"with all rates 1 the current is {found[-1]:.8f}")  # 0.28000000; exactly (L + 2) / (4 L + 2)

currents.plot(entry_rates, found, "o", label="nessfp, 4,096 states")
currents.plot(entry_rates, exact, "k", linewidth=1, label="matrix-product solution")
currents.set(xlabel="entry rate", ylabel="particle current")
currents.legend()
figure.savefig("tasep.png")
