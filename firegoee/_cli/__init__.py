"""The command line. Only `commands` and `check` import Firedrake, so `--help` answers at once."""
