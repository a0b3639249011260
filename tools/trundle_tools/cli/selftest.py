"""`trundle selftest`."""

import typer

from trundle_tools.cli.options import Port

app = typer.Typer()


@app.command("selftest")
def start_selftest(port: Port = None) -> None:
    """Measure a real robot, with its wheels off the floor. It asks before it moves or resets."""
    from trundle_tools.device.link import require_usb
    from trundle_tools.device.program import INTERRUPTED_EXIT_STATUS
    from trundle_tools.device.terminal import is_interactive
    from trundle_tools.selftest.report import Outcome, format_report
    from trundle_tools.selftest.runner import run_selftest

    require_usb(port, "trundle selftest")
    report = run_selftest(port, typer.confirm if is_interactive() else None)
    print(format_report(report))
    if report.is_interrupted:
        raise typer.Exit(INTERRUPTED_EXIT_STATUS)
    raise typer.Exit(int(bool(report.get_names(Outcome.FAILED))))
