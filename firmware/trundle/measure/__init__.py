"""Self-measurement: the wiring check, motor tuning and geometry calibration."""
