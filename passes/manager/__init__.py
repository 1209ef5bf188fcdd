"""Finding and running passes: the registry, pipelines and plug-ins."""
