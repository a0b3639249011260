"""`trundle wifi` on a fake board, and `wifi://` against local test servers."""

import io
import json
import socket
import threading
from types import SimpleNamespace

import pytest

from fake_board import INSTALLED_FILES, FakeBoard, attach_board, invoke_cli, limit_firmware_modules
from trundle.link.wifi_protocol import GREETING
from trundle_tools.errors import UserError
from trundle_tools.resources import BOOT_PY
from trundle_tools.sim.system_heap import INTERNAL_BYTES, SystemHeap
from trundle_tools.wifi import protocol_wifi
from trundle_tools.wifi.keys import load_key, save_key
from trundle_tools.wifi.setup import BOOT_LINE

PASSWORD = 'it\'s \\ "sécret" {0}'
BOOT_SECTION, USER_CODE = BOOT_PY.read_bytes(), b"import neopixel\n"


class FakeRadio:
    def __init__(self):
        self.credentials = None

    def connect(self, *credentials):
        self.credentials = credentials

    def disconnect(self):
        self.credentials = None

    def isconnected(self):
        return self.credentials in (("Café", PASSWORD), ("open", None))

    def scan(self):
        return [("Café".encode(),), (b"",), (b"open",)]

    active = staticmethod(bool)
    status = staticmethod(int)
    ifconfig = staticmethod(lambda: ["192.0.2.7"])


class BoardWithRadio(FakeBoard):
    def _reset_interpreter(self):
        super()._reset_interpreter()
        network = {"STA_IF": 0, "STAT_WRONG_PASSWORD": -3, "hostname": str}
        self._modules["network"] = SimpleNamespace(WLAN=lambda _: FakeRadio(), **network)
        self._modules |= {"json": json, "time": SimpleNamespace(sleep=float)}


class Esp32Board(BoardWithRadio):
    """`network.WLAN()` allocates the radio's memory, which a soft reset does not free."""

    def __init__(self, files, chip, psram_bytes=0):
        super().__init__(files)
        self.heap = SystemHeap(INTERNAL_BYTES[chip] + psram_bytes)
        self.is_radio_initialized = False

    def _reset_interpreter(self):
        super()._reset_interpreter()
        self._modules["network"].WLAN = self._initialize_radio
        self._modules["esp32"] = SimpleNamespace(HEAP_DATA=4, idf_heap_info=lambda _: self.heap.get_regions())

    def _initialize_radio(self, _interface):
        self.is_radio_initialized = True
        return FakeRadio()


@pytest.fixture(autouse=True)
def list_key_files(tmp_path, monkeypatch):
    monkeypatch.setattr("platformdirs.user_config_path", lambda *_, **__: tmp_path)
    return lambda: sorted(tmp_path.glob("keys/*"))


@pytest.fixture
def board(monkeypatch):
    return attach_board(monkeypatch, BoardWithRadio(INSTALLED_FILES | {"boot.py": BOOT_SECTION + USER_CODE}))


@pytest.fixture
def set_up_wifi(monkeypatch):
    def run_wifi_setup(network, password=PASSWORD):
        monkeypatch.setattr("sys.stdin", io.StringIO(password + "\r\n"))
        return invoke_cli("wifi", network, "--password-stdin")

    return run_wifi_setup


def test_wifi_setup_can_be_repeated_persists_across_a_flash_and_can_be_removed(
    board, set_up_wifi, list_key_files, capsys, monkeypatch
):
    files = board.fs
    assert set_up_wifi("open", "") == 0 == set_up_wifi("Café")
    captured, stored = capsys.readouterr(), json.loads(files.files["wifi.json"])
    assert "--port wifi://192.0.2.7" in captured.out and "cret" not in captured.out + captured.err
    assert (stored["format"], stored["network"], stored["password"]) == (1, "Café", PASSWORD)
    assert load_key(bytes.fromhex(stored["identity"])).hex() == stored["key"] and len(list_key_files()) == 1

    limit_firmware_modules(monkeypatch)
    assert invoke_cli("flash", "--board", "xrp-beta", "--replace-config") == 0
    assert files.files["boot.py"] == BOOT_SECTION + BOOT_LINE + USER_CODE
    assert json.loads(files.files["wifi.json"]) == stored

    assert invoke_cli("wifi", "--off") == 0
    assert (
        files.files["boot.py"] == BOOT_SECTION + USER_CODE and "wifi.json" not in files.files and not list_key_files()
    )


@pytest.mark.parametrize(
    ("network", "password", "message"),
    [
        ("Café", "not the secret", "password is probably wrong"),
        ("Café 5G", PASSWORD, r"only 2\.4 GHz.*It sees: 'Café', 'open'"),
        ("Café", "secret", "8 to 63 characters"),
        ("x" * 33, PASSWORD, "1 to 32 bytes"),
    ],
)
def test_a_failed_setup_reports_the_cause_and_preserves_the_old_settings(
    board, set_up_wifi, list_key_files, network, password, message
):
    set_up_wifi("open", "")
    before = dict(board.fs.files), list_key_files()
    with pytest.raises(UserError, match=message) as error:
        set_up_wifi(network, password)
    assert "cret" not in str(error.value) and (board.fs.files, list_key_files()) == before


def test_a_missing_radio_or_firmware_is_reported(monkeypatch, set_up_wifi):
    for board, message in ((FakeBoard(INSTALLED_FILES), "no Wi-Fi radio"), (BoardWithRadio(), "trundle flash")):
        attach_board(monkeypatch, board)
        with pytest.raises(UserError, match=message):
            set_up_wifi("Café")


@pytest.mark.parametrize("chip", INTERNAL_BYTES)
def test_an_esp32_without_psram_is_rejected_before_anything_changes(monkeypatch, list_key_files, chip):
    files = INSTALLED_FILES | {"boot.py": BOOT_SECTION}
    board = attach_board(monkeypatch, Esp32Board(files, chip))
    monkeypatch.setattr("sys.stdin", stdin := io.StringIO(PASSWORD + "\n"))
    with pytest.raises(UserError, match=r"need 384 KB.* has \d+ KB.*Pico W.*PSRAM"):
        invoke_cli("wifi", "Café", "--password-stdin")
    assert board.fs.files == files and not list_key_files()
    assert not board.is_radio_initialized and stdin.tell() == 0


def test_an_esp32_with_psram_is_set_up(monkeypatch, set_up_wifi):
    board = attach_board(monkeypatch, Esp32Board(INSTALLED_FILES | {"boot.py": BOOT_SECTION}, "esp32", 2 << 20))
    assert set_up_wifi("Café") == 0 and "wifi.json" in board.fs.files


def test_turning_off_a_link_that_did_not_start_leaves_the_radio_uninitialized(monkeypatch):
    files = INSTALLED_FILES | {"boot.py": BOOT_SECTION + BOOT_LINE, "wifi.json": b"{}"}
    board = attach_board(monkeypatch, Esp32Board(files, "esp32"))
    assert invoke_cli("wifi", "--off") == 0
    assert board.fs.files == INSTALLED_FILES | {"boot.py": BOOT_SECTION} and not board.is_radio_initialized


@pytest.mark.parametrize("command", [("flash",), ("wifi", "--off")])
def test_flash_and_wifi_commands_require_usb(command):
    with pytest.raises(UserError, match="needs the USB cable"):
        invoke_cli(*command, "--port", "wifi://127.0.0.1:1")


@pytest.mark.parametrize("url", ["", "127.0.0.1:port", "127.0.0.1/robot", "127.0..1"])
def test_an_invalid_address_is_rejected(url):
    with pytest.raises(UserError, match=r"^wifi://\S* is not an address"):
        invoke_cli("repl", "--port", f"wifi://{url}")


@pytest.mark.parametrize("port", ["127.0.0.1", "wifi:127.0.0.1", "wifi:/127.0.0.1"])
def test_an_address_without_a_scheme_suggests_the_wifi_url(port):
    with pytest.raises(UserError, match=r"--port wifi://127\.0\.0\.1$"):
        invoke_cli("repl", "--port", port)


def test_a_password_on_the_command_line_is_not_echoed():
    with pytest.raises(UserError, match="in quotes") as error:
        invoke_cli("wifi", "Home", "top-secret")
    assert "secret" not in str(error.value)


@pytest.mark.parametrize(
    ("piped", "message"), [(b"", "gave no password"), (b"s\xe9cret word\n", "password is not UTF-8")]
)
@pytest.mark.parametrize("errors", ["strict", "surrogateescape"])
def test_an_empty_or_non_utf8_password_on_stdin_is_reported(board, monkeypatch, piped, message, errors):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(piped), "utf-8", errors))
    with pytest.raises(UserError, match=message):
        invoke_cli("wifi", "Café", "--password-stdin")


def test_a_password_with_a_byte_order_mark_is_accepted(board, set_up_wifi):
    assert set_up_wifi("Café", "\ufeff" + PASSWORD) == 0


@pytest.mark.parametrize(
    ("server_data", "message"),
    [
        (GREETING + b"stranger" + bytes(16), "no key for that board"),
        (GREETING + b"my board" + bytes(16 + 32), "does not hold your board's key"),
        (b"SSH-2.0-something else entirely, and longer", "not a Trundle"),
        (b"", "cannot reach the board"),
    ],
)
def test_the_host_sends_no_console_input_to_an_unauthenticated_board(server_data, message, monkeypatch):
    monkeypatch.setattr(protocol_wifi, "CONNECT_TIMEOUT_S", 0.2)
    save_key(b"my board", bytes(32))
    received = bytearray()
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve_connection():
            with server.accept()[0] as connection, connection.makefile("rb") as stream:
                connection.sendall(server_data)
                received.extend(stream.peek(99)[:99] if server_data.startswith(GREETING) else b"")

        (thread := threading.Thread(target=serve_connection)).start()
        with pytest.raises(UserError, match=message):
            invoke_cli("run", "-c", "pass", "--port", f"wifi://127.0.0.1:{server.getsockname()[1]}")
        thread.join()
    assert len(received) == (48 if b"my board" in server_data else 0)


@pytest.mark.parametrize("text", [b"", b"[]", b'{"format": 2, "key": "00"}', b'{"format": 1}'])
def test_a_corrupt_key_file_error_explains_how_to_replace_it(list_key_files, text):
    save_key(b"my board", bytes(32))
    list_key_files()[0].write_bytes(text)
    with pytest.raises(UserError, match=r"damaged.*trundle wifi"):
        load_key(b"my board")
