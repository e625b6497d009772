"""Judging designs: scores, figures of merit, studies and calibration."""
