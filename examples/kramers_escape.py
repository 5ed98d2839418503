"""Escape from one well of V = x⁴/4 − x²/2 to the other, against Kramers' law for high barriers."""

import matplotlib.pyplot as plt
import numpy as np

import nessfp as nf

well = nf.Langevin("x - x^3", diffusion="T", parameters={"T": 0.05})

barriers = np.array([2, 3, 5, 8, 12, 16, 20])  # in units of T; the barrier is 1/4
passages = [well.with_parameters(T=0.25 / barrier).mean_first_passage_time("x > 1") for barrier in barriers]
times = np.array([passage.at(-1) for passage in passages])

kramers = np.pi * np.sqrt(2) * np.exp(barriers)
correction = 1 + 3 / (8 * barriers)  # the next term of the expansion
ratio = times / kramers
print(f"last ratio {ratio[-1]:.2f}, expected {correction[-1]:.2f}")  # 1.02 and 1.02

figure, (law, deviation) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
law.semilogy(barriers, times, "o", label="nessfp")
law.semilogy(barriers, kramers, "k", linewidth=1, label="Kramers' law")
law.set(xlabel="barrier / T", xticks=[5, 10, 15, 20], ylabel="mean time from −1 to 1")
law.legend()
deviation.plot(barriers, ratio, "o", label="nessfp")
deviation.plot(barriers, correction, "k", linewidth=1, label="first correction")
deviation.set(xlabel="barrier / T", xticks=[5, 10, 15, 20], ylabel="time / Kramers' time")
deviation.legend()
figure.savefig("kramers_escape.png")
