"""The command line: parse arguments, call the library, print."""

from nessfp.cli.running import main

__all__ = ["main"]
