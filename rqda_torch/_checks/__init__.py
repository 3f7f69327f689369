"""Checks on input, devices and memory."""
