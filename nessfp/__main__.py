"""`python -m nessfp` is the same program as `nessfp`."""

from nessfp.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
