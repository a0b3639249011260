"""Sets up boot.py and main.py after `mip install`, which only writes under /lib."""

_BEGIN, _END = b"# trundle: begin", b"# trundle: end"


def split_boot(boot: bytes) -> "tuple[bytes, bytes]":
    """Return (Trundle's marked section, the user's code). An unmatched marker is user code."""
    if boot.startswith(b"\xef\xbb\xbf"):  # a byte-order mark, which MicroPython cannot parse
        boot = boot[3:]
    section = b""
    user_lines: list[bytes] = []
    begin_index = -1
    for line in boot.splitlines(True):
        if line.startswith(_BEGIN):
            begin_index = len(user_lines)
        user_lines.append(line)
        if line.startswith(_END) and begin_index >= 0:
            section += b"".join(user_lines[begin_index:])
            user_lines, begin_index = user_lines[:begin_index], -1
    return section, b"".join(user_lines)


def install(top: str = "") -> None:
    """Put Trundle's section first in boot.py, and create main.py if it does not exist.

    `top` is the absolute path of their directory, without a trailing slash.
    """
    package_directory = __file__.rsplit("/", 1)[0]
    section = _read_file(package_directory + "/boot.template")
    main_template = _read_file(package_directory + "/main.template")
    if section is None or main_template is None:
        raise OSError(
            "mip's last two files are missing. If the board's storage filled up during "
            "`mip install`, run `trundle flash`, which needs less storage and no install()"
        )
    # Imported after the check above, because an incomplete installation may lack this module.
    from trundle.hal.storage import write_file

    write_file(top + "/boot.py", (section, split_boot(_read_file(top + "/boot.py") or b"")[1]), "wb")
    print("boot.py now turns the motors off first.")
    if _read_file(top + "/main.py") is None:
        write_file(top + "/main.py", (main_template,), "wb")
    else:
        print("Kept your main.py. It gets the robot with: import trundle; robot = trundle.start()")
    if _read_file(top + "/robot.json") is None:
        print("Now copy a robot.json to the board, and reset it.")


def _read_file(path: str) -> "bytes | None":
    try:
        with open(path, "rb") as file:
            return bytes(file.read())
    except OSError:
        return None
