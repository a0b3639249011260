"""Gyro and battery drivers. These modules are loaded only if the board has the sensor."""
