"""Estimators of polarization angles, behind one result type."""
