"""Makes rp2040py's I2C controller follow the RP2040's register descriptions where it does not."""

from typing import Any

from rp2040py.peripherals import i2c as ic

_LEVEL_FLAGS = ic.R_TX_EMPTY | ic.R_RX_FULL  # level flags: the library wrongly latches them


class I2cRegisters:
    """Intercepts register accesses to one I2C controller. `I2cWires` sets `shifting`."""

    def __init__(self, i2c: Any) -> None:
        self.shifting = False  # a byte is on the wire
        self._i2c = i2c
        self._last_command = ic.STOP
        self._library_read, self._library_write = i2c.read_uint32, i2c.write_uint32
        self._library_abort = i2c._abort
        i2c.read_uint32, i2c.write_uint32, i2c._abort = self._read_register, self._write_register, self._abort_transfer

    def _is_active(self) -> bool:
        return bool(self._i2c._state != ic.I2CState.IDLE)

    def _compute_raw_interrupts(self) -> int:
        i2c = self._i2c
        if not (i2c.enable & ic.ENABLE or self._is_active()):
            return 0
        raw: int = i2c.int_raw & ~_LEVEL_FLAGS
        # TX_EMPTY is set only after a byte's last bit, since the SDK sets TX_EMPTY_CTRL.
        if i2c._tx_fifo.item_count <= i2c.tx_threshold and not self.shifting:
            raw |= ic.R_TX_EMPTY
        if i2c._rx_fifo.item_count > i2c.rx_threshold:
            raw |= ic.R_RX_FULL
        return raw | ic.R_ACTIVITY * self._is_active()

    def _read_register(self, offset: int) -> int:
        if offset == ic.IC_RAW_INTR_STAT:
            return self._compute_raw_interrupts()
        if offset == ic.IC_TX_ABRT_SOURCE:  # reading does not clear it
            return int(self._i2c.abort_source)
        return int(self._library_read(offset))

    def _write_register(self, offset: int, value: int) -> None:
        i2c = self._i2c
        enabled = i2c.enable & ic.ENABLE
        if offset == ic.IC_TAR and enabled:
            return
        if offset == ic.IC_ENABLE and not enabled and not self._is_active():
            i2c.int_raw = 0  # disabling an idle controller clears the interrupt flags
        if offset == ic.IC_DATA_CMD:
            if not enabled or i2c.int_raw & ic.R_TX_ABRT:  # the FIFO is held empty
                return
            if (value ^ self._last_command) & ic.CMD and not self._last_command & ic.STOP:
                value |= ic.RESTART  # a change of direction always generates a RESTART
            self._last_command = value
            i2c.int_raw |= ic.R_ACTIVITY
        self._library_write(offset, value)

    def _abort_transfer(self, reason: int) -> None:
        self._library_abort(reason)
        self._i2c._rx_fifo.reset()
        self._last_command = ic.STOP
