"""Reference values from the manual. A test compares each value with its manual page."""

# performance.md: the emulated RP2040 at 200 Hz
TICK_US = 243
TICK_WITH_SENSORS_US = 446
WORST_TICK_US = 531
JITTER_RMS_US = 4
WORST_JITTER_US = 55
FREE_BYTES = 55008

# safety.md, by `sys.platform`
CTRL_C_TICKS = 2
SOFT_RESET_MS = {"rp2": 250, "esp32": 0}
HANG_MS = {"rp2": 200, "esp32": 450}

# Gyro noise for each chip, as troubleshooting.md lists it
GYRO_NOISE_DEG_S = {"LSM6DSO": 0.04, "MPU6050": 0.11, "QMI8658": 0.15}
