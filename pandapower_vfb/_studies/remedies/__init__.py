"""The cheapest measures that make a plant fit."""
