"""The `elasticfusion` command."""
