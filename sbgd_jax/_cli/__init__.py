"""The `sbgd` command."""
