"""The first limit on many rays: a plant at every bus, or one axis at every time step."""
