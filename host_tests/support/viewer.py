"""Runs `trundle view`, and connects to its WebSocket as a browser tab does."""

import asyncio
import contextlib
import json
import signal
import subprocess
import threading
import time
import urllib.request

import aiohttp

from terminal_user import TRUNDLE

TIMEOUT_S = 60


def wait_for_condition(condition):
    deadline_s = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < deadline_s, f"condition not met within {TIMEOUT_S} s"
        time.sleep(0.01)


@contextlib.contextmanager
def run_view(*arguments, command=TRUNDLE, **options):
    """Yield the process, with an `address` attribute. If running, it must exit 0 on SIGINT."""
    command_line = [*command, "view", "--no-browser", *map(str, arguments)]
    with subprocess.Popen(command_line, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            process.address = process.stdout.readline().strip()
            yield process
            if process.poll() is None:
                process.send_signal(signal.SIGINT)
                assert process.wait(TIMEOUT_S) == 0
        finally:
            process.kill()


def download_url(url, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, headers=headers)) as response:
        return response.read()


class Tab:
    """A context manager. Pass a `wait_until` that runs the emulated chip, if the test has one."""

    def __init__(self, address, wait_until=wait_for_condition, origin=None):
        self.events, self.wait_until = [], wait_until
        self._url = address + "socket"
        self._origin = address.rsplit("/", 2)[0] if origin is None else origin
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def _run_coroutine(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(TIMEOUT_S)

    def __enter__(self):
        self._thread.start()
        try:
            self._run_coroutine(self._open_socket())
        except aiohttp.ClientError:
            self.__exit__()
            raise
        return self

    async def _open_socket(self):
        self._client, self._socket = aiohttp.ClientSession(), None
        self._socket = await self._client.ws_connect(self._url, origin=self._origin or None)
        self._reader = asyncio.create_task(self._read_events())

    async def _read_events(self):
        async for message in self._socket:
            self.events.append(json.loads(message.data))

    def __exit__(self, *_):
        if self._socket:
            self._run_coroutine(self._socket.close())
        self._run_coroutine(self._client.close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def send_message(self, event_type, **details):
        self.send_text(json.dumps({"type": event_type, **details}))

    def send_text(self, text):
        self._run_coroutine(self._socket.send_str(text))

    def get_events(self, event_type, start_index=0):
        return [event for event in self.events[start_index:] if event["type"] == event_type]

    def get_output(self, start_index=0):
        return "".join(event["text"] for event in self.get_events("output", start_index))

    def expect_event(self, event_type, predicate=lambda event: True, start_index=None):
        """Wait for the first `event_type` event that satisfies `predicate`, and return it.

        The search begins at `start_index` in `events`, or by default at the next event.
        """
        start_index = len(self.events) if start_index is None else start_index
        self.wait_until(lambda: any(map(predicate, self.get_events(event_type, start_index))))
        return next(filter(predicate, self.get_events(event_type, start_index)))

    def run_job(self, event_type, **details):
        """Send a command, and return the output and the outcome of the job that it starts."""
        start_index = len(self.events)
        self.send_message(event_type, **details)
        start_index = self.find_event_index(self.expect_event("job", lambda event: event["label"], start_index))
        outcome = self.expect_event("job", lambda event: not event["label"], start_index)["outcome"]
        return self.get_output(start_index), outcome

    def find_event_index(self, event):
        return next(i for i, other in enumerate(self.events) if other is event)

    def run_command(self, text):
        return self.run_job("line", text=text)

    def wait_until_moving(self):
        self.expect_event("pose", lambda report: any(report["duties"]) and report["speeds"][0] > 20)

    def assert_stops(self, within_ms=500, stays_ms=300):
        """Assert that the robot is idle `within_ms` after its latest report, and for `stays_ms`
        more.

        Times are measured by the robot's clock.
        """
        start_index, start_ms = len(self.events), self.get_events("pose")[-1]["ticks_ms"]

        def get_age_ms(report):
            return (report["ticks_ms"] - start_ms) % (1 << 30)

        self.expect_event("pose", lambda report: get_age_ms(report) > within_ms + stays_ms, start_index)
        late_reports = [report for report in self.get_events("pose", start_index) if get_age_ms(report) >= within_ms]
        assert not [report for report in late_reports if any(report["duties"]) or report["state"] != "idle"]
