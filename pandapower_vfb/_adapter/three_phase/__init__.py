"""The model of ``runpp_3ph``, as the usual equations on a matrix over bus and phase."""
