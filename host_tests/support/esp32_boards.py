from driving import make_board_config


def make_esp32_config(chip, **sections):
    """The shipped ESP32 board with its N20 motors, moved to pins that exist on `chip`."""
    config = make_board_config("esp32-tb6612", **sections)
    if chip != "esp32":
        keys = ("pwm", "in1", "in2", "encoder_a", "encoder_b")
        config["chip"], config["motors"]["standby_pin"] = chip, 21
        config["left"].update(zip(keys, (1, 2, 3, 4, 5), strict=True))
        config["right"].update(zip(keys, (6, 7, 8, 9, 10), strict=True))
    return config
