"""A study of the Brownian gyrator: two coupled coordinates, each in its own heat bath."""

import matplotlib.pyplot as plt
import numpy as np

import nessfp as nf

temperatures = np.array([2.0, 0.5])
model = nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=temperatures)
state = model.steady_state()
print(state)
print(f"entropy production      {state.entropy_production:.6g}")  # 0.28125
print(f"heat into each bath     {state.heat_flows(temperatures)}")
print(f"frequency of rotation   {state.rotations.frequencies[0]:.6g}")
print(f"decay rates             {model.modes().rates.real}")

figure, panels = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
flow, relaxation, memory, spectra, violation, family = panels.flat

state.plot(ax=flow).set_title("Density and current")

times = np.linspace(0, 8, 200)
moments = model.evolve([4, 2], times)
for index, name in enumerate("xy"):
    mean, spread = moments.mean[:, index], np.sqrt(moments.covariance[:, index, index])
    relaxation.plot(times, mean, label=name)
    relaxation.fill_between(times, mean - spread, mean + spread, alpha=0.2)
relaxation.set(title="Relaxation from a point", xlabel="time", ylabel="mean ± standard deviation")

lags = np.linspace(-6, 6, 301)
memory.plot(lags, model.correlation(lags)[:, 0, 1], label="forward")
memory.plot(lags, model.correlation(-lags)[:, 0, 1], "--", label="reversed")
memory.set(title="Time's arrow", xlabel="lag", ylabel="⟨x(t + lag) y(t)⟩")

frequencies = np.geomspace(0.02, 50, 200)
spectrum, excess = model.spectrum(frequencies), model.fdt_violation(frequencies)
for index, name in enumerate("xy"):
    spectra.loglog(frequencies, spectrum[:, index, index].real, label=name)
    violation.semilogx(frequencies, excess[:, index, index].real / temperatures[index], label=name)
spectra.loglog(frequencies, np.abs(spectrum[:, 0, 1]), "k:", label="|cross spectrum|")
spectra.set(title="Spectra", xlabel="angular frequency", ylabel="S")
violation.set(title="Fluctuation beyond response", xlabel="angular frequency", ylabel="V / D")

# One stack holds every pair of a hot temperature and a coupling.
hot_temperatures, couplings = np.array([1.0, 2.0, 4.0]), np.linspace(-0.95, 0.95, 101)
stack = nf.OrnsteinUhlenbeck(
    [[[[1, coupling], [coupling, 1]]] for coupling in couplings],
    diffusion=[np.diag([hot, temperatures[1]]) for hot in hot_temperatures],
)
labels = [f"hot bath at {hot:g}" for hot in hot_temperatures]
family.plot(couplings, stack.steady_state().entropy_production, label=labels)
family.set(title="A stack of 303 models", xlabel="coupling", ylabel="entropy production")

for panel in panels.flat[1:]:
    panel.legend()
figure.savefig("ou_study.png")
