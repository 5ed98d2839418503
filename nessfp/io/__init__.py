"""Files in and out: model files, tables, saved results and trajectories."""

from typing import TYPE_CHECKING, Any

from nessfp.io.save_and_load import load, save

if TYPE_CHECKING:
    from nessfp.io.trajectories import read_trajectories
else:

    def __getattr__(name: str) -> Any:
        if name != "read_trajectories":
            raise AttributeError(f"module 'nessfp.io' has no attribute {name!r}")
        from nessfp.io.trajectories import read_trajectories

        return read_trajectories


__all__ = ["load", "read_trajectories", "save"]
