// The console: the output log and the command input.

// Output is split into chunks, so that the browser lays out only the chunk that grows.
const CHUNK_CHARACTERS = 4000;
const MAX_CHUNKS = 5000;
const MAX_ROWS = 6;
const PROMPTS = /^[ \t]*(>>>|\.\.\.)( |$)/gm;

// Removes the REPL prompts from code that was copied from a terminal or from the manual.
const stripPrompts = (text) => (/^\s*(>>>|\.\.\.) /.test(text) ? text.replace(PROMPTS, "") : text);

export class Log {
  maxCharacters = Infinity;
  characterCount = 0;
  lastChunk = null; // the newest chunk's element and text
  truncationNotice = Object.assign(document.createElement("span"), {
    className: "failure",
    textContent: "[Earlier output has been dropped: the console is full.]\n",
  });
  isAutoScrolling = true; // false while the user has scrolled up

  constructor(element) {
    this.element = element;
    element.onscroll = () => {
      if (element.scrollTop + element.clientHeight > element.scrollHeight - 8) this.isAutoScrolling = true;
      else if (element.scrollTop < this.endPx) this.isAutoScrolling = false;
    };
    new ResizeObserver(() => this.scrollToEnd()).observe(element);
  }

  clearEntries() {
    this.element.replaceChildren();
    this.characterCount = 0;
    this.lastChunk = null;
  }

  showTruncationNotice() {
    this.element.prepend(this.truncationNotice);
  }

  // Appends program output, which may end in the middle of a line.
  appendOutput(text) {
    if (this.lastChunk?.element.className === "output") {
      // A full chunk still takes the remainder of its last line, up to 5 * CHUNK_CHARACTERS.
      const { length } = this.lastChunk.text;
      const lineIsOpen = !this.lastChunk.text.endsWith("\n") && length < 5 * CHUNK_CHARACTERS;
      const lineRemainderLength = lineIsOpen ? text.indexOf("\n") + 1 || text.length : 0;
      const appendLength = length < CHUNK_CHARACTERS ? text.length : lineRemainderLength;
      this.extendChunk(text.slice(0, appendLength));
      text = text.slice(appendLength);
    }
    if (text) this.addChunk(text, "output");
  }

  appendMessage(text, className) {
    if (this.lastChunk && !this.lastChunk.text.endsWith("\n")) this.extendChunk("\n");
    this.addChunk(`${text}\n`, className);
    this.isAutoScrolling ||= className === "order";
  }

  addChunk(text, className) {
    this.lastChunk = { element: Object.assign(document.createElement("span"), { className }), text: "" };
    this.element.append(this.lastChunk.element);
    this.extendChunk(text);
  }

  extendChunk(text) {
    this.lastChunk.element.append(text);
    this.lastChunk.text += text;
    this.characterCount += text.length;
    while (this.characterCount > this.maxCharacters || this.element.childElementCount > MAX_CHUNKS) {
      this.showTruncationNotice();
      this.characterCount -= this.truncationNotice.nextSibling.textContent.length;
      this.truncationNotice.nextSibling.remove();
    }
    this.frameRequest ??= requestAnimationFrame(() => {
      this.frameRequest = null;
      this.scrollToEnd(); // at most once per frame, because it forces a layout
    });
  }

  scrollToEnd() {
    if (!this.isAutoScrolling) return;
    this.element.scrollTop = this.element.scrollHeight;
    this.endPx = this.element.scrollTop;
  }
}

export class CommandLine {
  history = [];
  historyIndex = 0;

  // `onSubmit` returns false to leave the text in `element`.
  constructor(form, element, onSubmit) {
    this.element = element;
    element.oninput = () => this.fitRows();
    element.onkeydown = (event) => {
      if (event.isComposing || event.shiftKey) return;
      if (event.key === "Enter") form.requestSubmit();
      else if (!this.recallHistory(event.key)) return;
      event.preventDefault();
    };
    form.onsubmit = (event) => {
      event.preventDefault();
      const text = stripPrompts(element.value);
      if (!onSubmit(text)) return;
      if (text && text !== this.history.at(-1)) this.history.push(text);
      this.historyIndex = this.history.length;
      this.setText("");
    };
  }

  // Handles ArrowUp and ArrowDown. Returns false if the key should move the caret between lines
  // instead.
  recallHistory(key) {
    const { value, selectionStart, selectionEnd } = this.element;
    const textPastCaret = { ArrowUp: value.slice(0, selectionStart), ArrowDown: value.slice(selectionEnd) }[key];
    if (textPastCaret === undefined || textPastCaret.includes("\n")) return false;
    if (this.historyIndex === this.history.length) this.draft = value;
    this.historyIndex = Math.max(0, Math.min(this.history.length, this.historyIndex + (key === "ArrowUp" ? -1 : 1)));
    this.setText(this.history[this.historyIndex] ?? this.draft);
    return true;
  }

  setText(text) {
    this.element.value = text;
    this.fitRows();
  }

  fitRows() {
    this.element.rows = Math.min(MAX_ROWS, this.element.value.split("\n").length);
  }
}
