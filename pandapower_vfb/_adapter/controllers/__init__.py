"""Reads pandapower's controllers and FACTS elements, and adds them to a converted model as devices."""
