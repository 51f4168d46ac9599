"""What reinforcing branches does to the limits, and which to reinforce."""
