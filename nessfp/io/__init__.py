"""Files in and out: model files, tables, saved results and trajectories."""
