"""A net, its axes and its options as a `Study`, and each of its scenarios as a `Case` with equations and limits."""
