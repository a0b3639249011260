// Communicates with `trundle view` and connects the page's components. Text from the board is only
// ever assigned to textContent, never parsed as HTML.

import { CommandLine, Log } from "./console.js";
import { Controls, DIRECTIONS } from "./controls.js";
import { Floor, drawWheels } from "./drawing.js";

const STALE_MS = 500;
const RECONNECT_MS = 1000;
const DRAG_THRESHOLD_PX = 12;
const REFOCUS_MS = 300;
const MAX_TRAIL_POINTS = 40000;
const CONNECTION_LOST_MESSAGE = "Lost contact with `trundle view`, so the robot has stopped. A new one prints a new address.";

const $ = (id) => document.getElementById(id);
const floor = new Floor($("floor"));
const log = new Log($("log"));
const scene = { trail: [], covariance: [0, 0, 0], world: { walls: [], lines: [] } };
const reports = [];
let socket, job, maxLine, connectionError = "Connecting…";
let hasControl = false, lastReportMs = -Infinity, focusedMs = -Infinity, drawPending = false;
let stopWasShown = false; // since the last job began
// Set when Esc leaves the command input, so that further typing of W, A, S or D does not steer.
let escapedFromInput = false;

// Events from the server, with one handler per event type.

const handlers = {
  hello({ script, map, trail, max_line, max_output }) {
    log.clearEntries();
    [maxLine, log.maxCharacters] = [max_line, max_output];
    $("script").hidden = !script;
    $("script").textContent = `Run ${script} again`;
    scene.trail = trail;
    connectionError = "Waiting for the board…";
    if (map && !scene.map) {
      scene.map = { ...map, image: Object.assign(new Image(), { onload: requestRedraw, src: "map.png" }) };
      floor.fitMap(map);
    }
  },
  board(board) {
    connectionError = board.problem && `${board.simulated ? "Simulator" : "Board unplugged or not answering"}: ${board.problem}`;
    $("simulated").hidden = $("reset").hidden = !board.simulated;
    job = scene.route = null;
    controls.releaseInputs();
    if (connectionError) return;
    $("name").textContent = board.name;
    $("speed").max = Math.max(10, board.max_speed_mm_s);
    if (!scene.board) $("speed").value = board.speed_mm_s;
    scene.board = board;
    $("speed").oninput();
  },
  pose(report) {
    lastReportMs = performance.now();
    scene.report = report;
    reports.push(report);
    if (reports.length > 1000) reports.shift(); // a hidden tab does not draw
    if (report.restart) scene.trail = [];
    if (report.point) scene.trail.push(report.point);
    if (scene.trail.length > MAX_TRAIL_POINTS) scene.trail = scene.trail.filter((_, i) => i % 2);
    const roundToInteger = (value) => Math.round(value) || 0;
    $("x").textContent = roundToInteger(report.pose[0]);
    $("y").textContent = roundToInteger(report.pose[1]);
    $("heading").textContent = `${(roundToInteger(10 * report.pose[2]) / 10).toFixed(1)}°`;
    $("state").textContent = { velocity: "driving", duty: "testing" }[report.state] ?? report.state;
    ["left", "right"].forEach((id, side) => {
      $(id).textContent = `${roundToInteger(report.speeds[side])} / ${roundToInteger(report.setpoints[side])}`;
    });
    $("truth-key").hidden = !report.truth.length;
    $("line").placeholder = job && report.asking ? "The program is waiting for your answer" : "robot.arc(200, 90)";
  },
  uncertainty({ covariance }) {
    scene.covariance = covariance;
    $("sigma").textContent = `${Math.sqrt(covariance[3]).toFixed(1)}°`;
  },
  battery: ({ volts }) => ($("battery").textContent = volts ? `${volts.toFixed(2)} V` : "n/a"),
  fault({ text }) {
    $("fault").hidden = !text;
    $("fault").textContent = text;
    if (text) controls.releaseInputs();
  },
  world: (world) => (scene.world = world),
  route: (route) => (scene.route = route),
  role: (role) => (hasControl = role.driving),
  busy: ({ label }) => (job = label),
  output: ({ text }) => log.appendOutput(text),
  cut: () => log.showTruncationNotice(),
  note: ({ text }) => log.appendMessage(text, "failure"),
  stop({ text }) {
    log.appendMessage(text, "stop");
    stopWasShown = true;
  },
  job({ label, outcome }) {
    if (label) {
      log.appendMessage(`>>> ${label.replaceAll("\n", "\n... ")}`, "order");
      stopWasShown = false;
    } else if (!(stopWasShown && /^(stopped$|Fault: )/.test(outcome))) {
      log.appendMessage(outcome, ["done", "stopped"].includes(outcome) ? "note" : "failure");
    }
  },
};

function connectSocket() {
  socket = new WebSocket(new URL("socket", location).href.replace("http", "ws"));
  socket.onmessage = ({ data }) => {
    const event = JSON.parse(data);
    handlers[event.type](event);
    updateLinkStatus();
    requestRedraw();
  };
  socket.onclose = () => {
    if (connectionError !== CONNECTION_LOST_MESSAGE) log.appendMessage(CONNECTION_LOST_MESSAGE, "stop");
    connectionError = CONNECTION_LOST_MESSAGE;
    controls.releaseInputs();
    updateLinkStatus();
    setTimeout(connectSocket, RECONNECT_MS);
  };
}

function sendMessage(type, details) {
  if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify({ type, ...details }));
}

function updateLinkStatus() {
  const isStale = Boolean(connectionError) || performance.now() - lastReportMs > STALE_MS;
  const roleText = hasControl ? "Live" : "Watching: another tab is driving";
  const staleText = scene.board?.simulated ? "Waiting for the simulator, or for a busy computer" : "No news from the board";
  const text = connectionError || (isStale ? staleText : job && hasControl ? "Live: running" : roleText);
  if ($("link").textContent !== text) $("link").textContent = text;
  $("link").classList.toggle("bad", Boolean(connectionError) || (isStale && !scene.board?.simulated));
  document.body.classList.toggle("stale", isStale);
  document.body.classList.toggle("passive", !hasControl);
  $("take").hidden = hasControl || Boolean(connectionError);
  for (const control of document.querySelectorAll(".drives")) control.disabled = !hasControl;
}

function requestRedraw() {
  if (drawPending) return;
  drawPending = true;
  requestAnimationFrame(() => {
    drawPending = false;
    if (isPressed("follow") && scene.report && !drag) floor.keepInView(scene.report.pose);
    floor.drawFrame(scene);
    drawWheels($("wheels"), reports);
    const gridMm = floor.getGridSpacingMm();
    $("scale").textContent = gridMm < 1000 ? `${gridMm} mm` : `${gridMm / 1000} m`;
    $("scale").style.setProperty("--length", `${gridMm * floor.scale}px`);
  });
}

// User input.

const getSelectedSpeed = () => Number($("speed").value);

function sendVelocity(forward, left) {
  const speed = getSelectedSpeed();
  // In degrees/s, such that each wheel moves at half of `speed`.
  const turnRate = ((speed / (scene.board?.track_mm ?? Infinity)) * 180) / Math.PI;
  sendMessage("steer", { speed: forward * speed, turn_rate: left * Math.min(turnRate, 720) });
}

function stopRobot(by) {
  sendMessage(by === "blur" ? "blur" : "stop", { by });
  drag = scene.goalPreview = null;
  controls.releaseInputs();
}

const controls = new Controls($("stick"), $("knob"), sendVelocity, stopRobot);
const isPressed = (id) => $(id).getAttribute("aria-pressed") === "true";
const setPressed = (id, pressed) => $(id).setAttribute("aria-pressed", pressed);

function panFloor(rightPx, downPx) {
  setPressed("follow", false);
  floor.panByPixels(rightPx, downPx);
}

$("stop").onpointerdown = () => stopRobot("button");
// `detail` is 0 for a keyboard click
$("stop").onclick = (event) => event.detail || stopRobot("button");
$("fit").onclick = () => scene.report && floor.fitTrail(scene);
for (const id of ["take", "clear", "script", "reset"]) $(id).onclick = () => sendMessage(id);
for (const id of ["follow", "pan"]) $(id).onclick = () => setPressed(id, !isPressed(id));
$("zoom-in").onclick = () => floor.zoomByFactor(1.4);
$("zoom-out").onclick = () => floor.zoomByFactor(1 / 1.4);
$("speed").oninput = () => ($("speed-text").textContent = $("speed").value);

onblur = onpagehide = () => stopRobot("blur");
onfocus = () => (focusedMs = performance.now());
document.onvisibilitychange = () => document.hidden && stopRobot("blur");
document.oncontextmenu = () => controls.releaseInputs(); // a context menu consumes keyup events
onresize = onclick = requestRedraw;
onpointerdown = () => {
  escapedFromInput = false;
};

onkeydown = (event) => {
  const isTyping = event.target === $("line");
  const direction = DIRECTIONS[event.code];
  if (event.key === "Escape" || (event.code === "Space" && !isTyping)) {
    event.preventDefault();
    if (!event.repeat) stopRobot(event.key === "Escape" ? "escape" : "space");
    if (isTyping) $("floor").focus({ preventScroll: true });
    escapedFromInput ||= isTyping;
  } else if (event.ctrlKey || event.metaKey || event.altKey) {
    controls.releaseInputs(); // a shortcut may consume keyup events
  } else if (isTyping || (escapedFromInput && !event.code.startsWith("Arrow"))) {
    return;
  } else if (direction && !(event.code.startsWith("Arrow") && event.target.matches("#speed, #log"))) {
    event.preventDefault();
    escapedFromInput = false;
    if (event.shiftKey) panFloor(40 * direction[1], 40 * direction[0]);
    else if (!event.repeat) controls.pressKey(event.code);
  } else {
    $({ "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", f: "follow", t: "fit" }[event.key])?.click();
  }
  requestRedraw();
};
// Space must not also press whichever button has the focus.
onkeyup = (event) => {
  if (event.code === "Space" && event.target !== $("line")) event.preventDefault();
};

new CommandLine($("form"), $("line"), (text) => {
  const rejectionMessage = !hasControl
    ? "Another tab is driving: press Drive from here."
    : text.length > maxLine && `A command is at most ${maxLine} characters: put more in a script.`;
  if (rejectionMessage) log.appendMessage(rejectionMessage, "failure");
  else sendMessage("line", { text });
  return !rejectionMessage;
});

let drag = null;

$("floor").onpointerdown = (event) => {
  const isPanning = event.button || event.shiftKey || isPressed("pan") || !hasControl;
  // A click that only focuses the window, or a second touch, must not move the robot.
  if (!event.isPrimary || (!isPanning && performance.now() - focusedMs < REFOCUS_MS)) {
    drag = scene.goalPreview = null;
    return;
  }
  $("floor").setPointerCapture(event.pointerId);
  drag = { isPanning, lastEvent: event, goal: floor.toMm(event) };
  $("floor").onpointermove(event);
};
$("floor").onpointermove = (event) => {
  if (!drag) return;
  if (drag.isPanning) {
    panFloor(event.clientX - drag.lastEvent.clientX, event.clientY - drag.lastEvent.clientY);
    drag.lastEvent = event;
  } else {
    const [dx, dy] = floor.toMm(event).map((mm, i) => mm - drag.goal[i]);
    const dragged = Math.hypot(dx, dy) * floor.scale > DRAG_THRESHOLD_PX;
    scene.goalPreview = { points: [drag.goal], heading: dragged ? (Math.atan2(dy, dx) * 180) / Math.PI : null };
  }
  requestRedraw();
};
$("floor").onpointerup = () => {
  if (!scene.goalPreview) return;
  sendMessage("goto", { x: drag.goal[0], y: drag.goal[1], heading: scene.goalPreview.heading, speed: getSelectedSpeed() });
};
$("floor").onlostpointercapture = () => (drag = scene.goalPreview = null);
$("floor").oncontextmenu = (event) => event.preventDefault();
$("floor").onwheel = (event) => {
  event.preventDefault();
  floor.zoomByFactor(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), floor.toMm(event));
  requestRedraw();
};

connectSocket();
setInterval(updateLinkStatus, STALE_MS / 2);
requestRedraw();
