"""Cases that mix outages, time steps, controllers, Q limits, three phases, a queue and relaxing, and their judge.

The judge lists every scenario and solves each with a power flow of its own, as `runpp` would take minutes a case.
"""
