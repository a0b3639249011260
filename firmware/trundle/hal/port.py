"""Identifies the chip that the firmware is running on."""

import os

# Always "<board> with <chip>", unlike `sys.implementation._machine`, which a build may override.
MACHINE_NAME: str = os.uname().machine  # type: ignore[attr-defined,unused-ignore]
CHIP_NAME = MACHINE_NAME.split(" with ")[-1].upper().replace("-", "")
IS_RP2 = "RP2" in CHIP_NAME
PIN_CONTROL = 0x40014004 if "RP2040" in CHIP_NAME else 0x40028004  # RP2 only: address of GPIO0_CTRL
