"""Densities, potentials and forces on a Kohn-Sham grid."""
