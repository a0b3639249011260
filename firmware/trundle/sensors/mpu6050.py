"""InvenSense's MPU6050, and the compatible chips that are sold under its name."""

NAME = "MPU6050"
ADDRESSES = (0x68, 0x69)
ID_REGISTER, IDS = 0x75, (0x68, 0x70, 0x71, 0x73, 0x98)  # 6050, 6500, 9250, 9255 and a clone
WRITES = (
    (0x6B, 0x01),  # leave sleep mode, and use the gyro's clock
    (0x1A, 0x02),  # a low-pass filter at about 95 Hz
    (0x19, 0x00),  # 1 kHz, so that every tick's reading is fresh
    (0x1B, 0x18),  # 2,000 degrees a second
)
SLOW_FILTER = (0x1A, 0x04)  # 20 Hz
START_UP_MS = 60
X_REGISTER, HIGH_BYTE_FIRST = 0x43, True
ACCELEROMETER = (0x6B, 0x01, 0x3B)  # (enable register, enable bits, x output register)
LSB_DEG_S = 1 / 16.4
NOISE_DEG_S_RTHZ, SCALE_TOLERANCE, MAX_BIAS_DEG_S = 0.011, 0.03, 30
