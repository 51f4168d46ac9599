"""One curve on an abstract surface: corrector, stepper, events and rays. It knows no buses."""
