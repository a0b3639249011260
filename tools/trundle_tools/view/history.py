"""The console's recent events, which are replayed to a tab that connects later."""

from collections import deque

from trundle_tools.view.reports import Event

MAX_CHARACTERS = 1_000_000  # the page uses the same limit
_MAX_EVENTS = 5000
# Output is appended to the previous output event while that event is shorter than this.
_MERGE_LIMIT_CHARACTERS = 4000


class History:
    def __init__(self) -> None:
        self._events: deque[Event] = deque()
        self._character_count, self._is_truncated = 0, False

    def add_event(self, event: Event) -> None:
        events = self._events
        self._character_count += _get_text_length(event)
        continues_output = events and events[-1]["type"] == event["type"] == "output"
        if continues_output and _get_text_length(events[-1]) < _MERGE_LIMIT_CHARACTERS:
            event = event | {"text": events.pop()["text"] + event["text"]}
        events.append(event)
        while self._character_count > MAX_CHARACTERS or len(events) > _MAX_EVENTS:
            self._character_count -= _get_text_length(events.popleft())
            self._is_truncated = True

    def get_events(self) -> list[Event]:
        """Return the stored events, preceded by a "cut" event if older events were dropped."""
        return [{"type": "cut"}] * self._is_truncated + list(self._events)


def _get_text_length(event: Event) -> int:
    return len(event.get("text") or event.get("label") or event.get("outcome") or "")
