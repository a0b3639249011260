"""I2C addresses, ID and register settings of the ST LSM6DSO gyro."""

NAME = "LSM6DSO"
ADDRESSES = (0x6B, 0x6A)
ID_REGISTER, IDS = 0x0F, (0x6C,)
WRITES = (
    (0x12, 0x44),  # block data update, and register address auto-increment
    (0x13, 0x02),  # enable the second low-pass filter
    (0x15, 0x04),  # filter cutoff of about 100 Hz
    (0x11, 0x7C),  # 833 Hz, so that every tick's reading is fresh; 2,000 degrees a second
)
SLOW_FILTER = (0x15, 0x06)  # 25 Hz
START_UP_MS = 80
X_REGISTER, HIGH_BYTE_FIRST = 0x22, False
ACCELEROMETER = (0x10, 0x40, 0x28)  # (enable register, enable bits, x output register)
LSB_DEG_S = 0.07  # from the datasheet; not full scale / 32,768
NOISE_DEG_S_RTHZ, SCALE_TOLERANCE, MAX_BIAS_DEG_S = 0.0042, 0.01, 5  # noise includes quantisation
