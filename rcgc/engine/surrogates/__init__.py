"""Cheap stand-ins for J and K, and the potential that an exact build anchors them to."""
