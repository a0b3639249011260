"""Checks that imports follow the layer order and have no cycles."""

import ast
import functools
import graphlib

from trundle_tools.device.bundle import get_firmware_sources, get_module_name

HARDWARE = {"machine", "rp2", "esp32", "uctypes", "micropython", "network", "socket"}
STOCK = {"array", "gc", "io", "json", "math", "os", "select", "sys", "time"}
STOCK |= {"binascii", "builtins", "hashlib", "struct"}
FOR_TYPING = {"typing", "collections.abc"}
ORDER = ["errors", "compat", "_finite", "_wiring", "_chips", "config", "kinematics", "steering"]
ORDER += ["path", "omni", "arm", "umbmark", "identify", "core", "hal", "sensors", "motion"]
ORDER += ["report", "link", "measure", "robot", "boot", "", "starter"]
SOURCES = {get_module_name(name): path for name, path in get_firmware_sources().items()}
TREES = {name: ast.parse(path.read_text("utf-8")) for name, path in SOURCES.items()}


def find_imports(node, typing=True, in_functions=True):
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING" and not typing:
        return set()
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and not in_functions:
        return set()
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names}
    if isinstance(node, ast.ImportFrom):
        qualified_names = (f"{node.module}.{alias.name}" for alias in node.names)
        return {name if name in SOURCES else node.module for name in qualified_names}
    children = ast.iter_child_nodes(node)
    return set().union(*(find_imports(part, typing, in_functions) for part in children))


@functools.cache
def find_transitive_imports(name, **options):
    """Return every module that the module `name` imports, directly or indirectly."""
    direct = find_imports(TREES[name], **options) if name in TREES else set()
    return frozenset(direct).union(*(find_transitive_imports(imported, **options) for imported in direct))


def get_layer(name):
    return name.removeprefix("trundle").removeprefix(".").partition(".")[0]


def test_firmware_imports_only_stock_modules_and_few_packages_import_hardware():
    for name, tree in TREES.items():
        may_use_hardware = get_layer(name) in ("hal", "sensors", "link", "boot")
        allowed = STOCK | SOURCES.keys() | (HARDWARE if may_use_hardware else set())
        assert find_imports(tree, typing=False) <= allowed, name
        assert find_imports(tree) <= allowed | FOR_TYPING | {"machine"}, name


def test_there_are_no_import_cycles_even_for_typing():
    graph = {name: find_imports(tree) for name, tree in TREES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= SOURCES.keys()


def test_imports_follow_the_order_of_the_layers():
    for name, tree in TREES.items():
        for imported in find_imports(tree) & SOURCES.keys():
            assert ORDER.index(get_layer(imported)) <= ORDER.index(get_layer(name)), f"{name} imports {imported}"


def test_core_imports_no_other_layer_and_maths_imports_no_hardware():
    for name in SOURCES:
        if get_layer(name) == "core":
            assert {get_layer(imported) for imported in find_transitive_imports(name) & SOURCES.keys()} <= {
                "core",
                "compat",
            }
    for maths in ("kinematics", "steering", "path", "omni", "arm", "umbmark", "identify", "config"):
        assert not find_transitive_imports(f"trundle.{maths}") & (HARDWARE | {"time"}), maths


def test_resident_modules_have_no_lazy_imports():
    """Only the tools are imported lazily, at standstill, which `test_loading.py` checks."""
    resident_modules = find_transitive_imports("trundle.robot", typing=False, in_functions=False) & SOURCES.keys()
    resident_modules |= {"trundle.sensors.gyro", "trundle.sensors.battery", "trundle.link.telemetry"}
    for name in resident_modules - {"trundle.robot"}:
        lazy_imports = find_imports(TREES[name]) - find_imports(TREES[name], in_functions=False)
        assert not lazy_imports, name
    assert not any(get_layer(name) in ("measure", "boot", "config") for name in resident_modules)


def test_the_host_tools_do_not_need_the_test_rigs(pytestconfig):
    for path in (pytestconfig.rootpath / "tools" / "trundle_tools").rglob("*.py"):
        imported = {name.partition(".")[0] for name in find_imports(ast.parse(path.read_text("utf-8")))}
        assert not imported & {"emulator", "bench", "rp2040py"}, path


def test_every_firmware_module_is_used_or_is_for_users():
    public = {"trundle.arm", "trundle.omni", "trundle.starter", "trundle.umbmark"}
    host_loaded = {f"trundle.link.{name}" for name in ("keyboard", "heartbeat_monitor", "telemetry")}
    host_loaded |= {"trundle.sensors.heading"} | {name for name in SOURCES if ".wifi" in name}
    modules = {name for name, path in SOURCES.items() if path.name != "__init__.py"}
    assert modules - find_transitive_imports("trundle", typing=False) == public | host_loaded
