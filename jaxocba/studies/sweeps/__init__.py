"""Sensitivity studies: many replications at every point of a grid."""
