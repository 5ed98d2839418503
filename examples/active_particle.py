"""A run-and-tumble particle in a trap. If it seldom tumbles, it gathers at the edges of its range."""

from matplotlib import pyplot

import nessfp as nf

modes = {"right": nf.Langevin("1 - x", diffusion=0), "left": nf.Langevin("-1 - x", diffusion=0)}
particle = nf.Switching(modes, {("right", "left"): "r", ("left", "right"): "r"}, parameters={"r": 1})

figure, panels = pyplot.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
for rate in (0.6, 1, 4):
    state = particle.with_parameters(r=rate).steady_state()
    print(f"tumbling at {rate}: <x^2> = {state.average('x^2'):.4f}, and exactly {1 / (1 + 2 * rate):.4f}")
    assert abs(state.average("x^2") * (1 + 2 * rate) - 1) < 1e-3
    panels[0].plot(state.grid.axes[0], state.density, label=f"rate {rate}")
panels[0].set(xlabel="x", ylabel="P*", ylim=(0, 1.8))
panels[0].legend()

for mode in particle.labels:
    times = particle.starting_in(mode).mean_first_passage_time("x > 0.5")
    print(f"from 0, heading {mode}: {times.at(0):.3f} until x = 0.5")
    panels[1].plot(times.grid.axes[0], times.values, label=f"heading {mode}")
panels[1].set(xlabel="start", ylabel="mean time until x = 0.5")
panels[1].legend()

run = nf.simulate(particle, duration=20, dt=0.02, seed=1)
panels[2].plot(run.times, run.positions[0, :, 0])
panels[2].set(xlabel="t", ylabel="x")
figure.savefig("active_particle.png")
