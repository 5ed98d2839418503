"""Recover a model and its entropy production from sampled paths, as one would from an experiment."""

import nessfp as nf

gyrator = nf.OrnsteinUhlenbeck([[1, 0.5], [0.5, 1]], diffusion=[2, 0.5])
paths = nf.simulate(gyrator, duration=500, dt=0.2, paths=20, seed=0)  # or nf.read_trajectories("tracks.csv")

fit = nf.fit_linear(paths)
exact = gyrator.steady_state().entropy_production
print(f"entropy production {fit.entropy_production:.2f} ± {fit.entropy_production_error:.2f}")
print(f"that of the true model {exact:.5f}")  # 0.28125
assert abs(fit.entropy_production - exact) < 3 * fit.entropy_production_error

fit.plot()[0].figure.savefig("fit_from_paths.png")
