"""Descent on the gains alone."""
