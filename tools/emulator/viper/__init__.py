"""Runs viper's machine code under qemu-user, with a CPython fake of MicroPython's runtime."""
