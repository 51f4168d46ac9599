"""One curve on an abstract manifold: corrector, stepper, events and rays. It knows no buses."""
