"""The `jaxlgs` command."""
