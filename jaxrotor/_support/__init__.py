"""Plumbing with no physics in it: errors, arguments, results, precision, progress and files."""
