"""The ``pp-vfb`` command."""
