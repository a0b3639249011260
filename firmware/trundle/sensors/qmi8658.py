"""I2C addresses, ID and register settings of the QST QMI8658 gyro."""

NAME = "QMI8658"
ADDRESSES = (0x6B, 0x6A)
ID_REGISTER, IDS = 0x00, (0x05,)
WRITES = (
    (0x02, 0x40),  # register address auto-increment, little-endian
    (0x04, 0x63),  # 897 Hz, so that every tick's reading is fresh; 1,024 degrees a second
    (0x06, 0x70),  # a low-pass filter at about 120 Hz
    (0x08, 0x02),  # enable the gyro
)
SLOW_FILTER = (0x06, 0x10)  # 24 Hz
START_UP_MS = 165
X_REGISTER, HIGH_BYTE_FIRST = 0x3B, False
ACCELEROMETER = (0x08, 0x01, 0x35)  # (enable register, enable bits, x output register)
LSB_DEG_S = 1 / 32
NOISE_DEG_S_RTHZ, SCALE_TOLERANCE, MAX_BIAS_DEG_S = 0.015, 0.03, 20
