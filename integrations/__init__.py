"""Adapters, one framework a module. Each imports its framework only when it is itself imported."""
