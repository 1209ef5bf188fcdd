"""The files that users give and keep: geometries, basis sets and checkpoints."""
