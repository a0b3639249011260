import subprocess
import sys

# Trundle's other dependencies, which `make demo` does not install.
MAIN_WITHOUT_OPTIONAL_PACKAGES = """
import sys
sys.modules.update(dict.fromkeys("aiohttp mpremote mpy_cross rosbags scipy serial yaml".split()))
from trundle_tools.cli.main import main
main()
"""


def test_the_demo_needs_only_what_it_installs(pytestconfig, tmp_path):
    program = pytestconfig.rootpath / "examples" / "figure_eight.py"
    command = [sys.executable, "-c", MAIN_WITHOUT_OPTIONAL_PACKAGES, "sim", program, "--plot", "demo.png"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
