"""Model files: TOML for every kind of model, and tables of rates."""

from nessfp.io.model_file.contents import ModelFile
from nessfp.io.model_file.reading import read_model_file

__all__ = ["ModelFile", "read_model_file"]
