"""``python -m pandapower_vfb``, which is ``pp-vfb``."""

from pandapower_vfb._cli.command import main

if __name__ == "__main__":
    raise SystemExit(main())
