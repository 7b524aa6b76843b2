"""Runs an unchanged Python extension inside the nzbox sandbox."""
