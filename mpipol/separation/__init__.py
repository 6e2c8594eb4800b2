"""Parametric component separation over clusters of pixels."""
