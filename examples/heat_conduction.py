"""A harmonic chain between two heat baths. Its bulk has one temperature, so Fourier's law fails."""

import matplotlib.pyplot as plt
import numpy as np

import nessfp as nf

HOT, COLD = 2.0, 1.0


def steady_state(masses):
    """Unit masses and springs between walls, with unit friction at the ends. Positions come first."""
    one = np.eye(masses)
    springs = 2 * one - np.eye(masses, k=1) - np.eye(masses, k=-1)
    force = np.block([[0 * one, -one], [springs, np.diag(one[0] + one[-1])]])
    diffusion = np.concatenate([np.zeros(masses), HOT * one[0] + COLD * one[-1]])
    return nf.OrnsteinUhlenbeck(force, diffusion=diffusion, odd=range(masses, 2 * masses)).steady_state()


lengths = np.array([2, 3, 4, 6, 8, 12, 16, 24])
temperatures = [np.diag(steady_state(masses).covariance)[masses:] for masses in lengths]
heat = np.array([HOT - profile[0] for profile in temperatures])
limit = (HOT - COLD) * (3 - np.sqrt(5)) / 4  # Rieder, Lebowitz and Lieb
print(f"heat current {heat[-1]:.8f}, and in an endless chain {limit:.8f}")  # 0.19098301, 0.19098301

figure, (profile, current) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
profile.plot(temperatures[-1], "o-")
profile.set(xlabel="mass", ylabel="temperature ⟨v²⟩")
current.plot(lengths, heat, "o", label="nessfp")
current.axhline(limit, color="k", linewidth=1, label="exact, for an endless chain")
current.plot(lengths, heat[0] * 2 / lengths, "k:", label="Fourier's law")
current.set(xlabel="number of masses", ylabel="heat current", ylim=(0, 0.22))
current.legend(loc="center right")
figure.savefig("heat_conduction.png")
