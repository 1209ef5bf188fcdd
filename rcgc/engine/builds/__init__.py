"""What is computed from the pairs: J and K, forces, derivatives and packed integrals."""
