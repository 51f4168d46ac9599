"""From curves to a region of the plane: seeds, audit, polygon and other sheets."""
