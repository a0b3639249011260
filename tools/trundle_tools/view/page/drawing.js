// Draws the floor, in millimetres with y up, and the chart of wheel speeds.

const SIGMAS_95 = 2.448; // standard deviations for a 95% confidence ellipse
const CHART_MS = 8000;
const CHART_STEP_MS = 2000;
// the fraction of the viewport within which Follow and Fit keep the robot
const VIEWPORT_FRACTION = 0.8;
const toRadians = (degrees) => (degrees * Math.PI) / 180;
const clampScale = (scale) => Math.min(20, Math.max(0.002, scale));
const getColour = (colourName) => getComputedStyle(document.body).getPropertyValue(`--${colourName}`);

// Clears `canvas` and returns its context, in CSS pixels at the device's resolution.
function resetCanvas(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.lineJoin = "round";
  context.font = "11px system-ui, sans-serif";
  return context;
}

function drawLabel(context, text, x, y, align, baseline) {
  Object.assign(context, { fillStyle: getColour("soft"), textAlign: align, textBaseline: baseline });
  // The outline keeps the text legible over a wall.
  Object.assign(context, { strokeStyle: getColour("panel"), lineWidth: 3 });
  for (const paint of ["strokeText", "fillText"]) context[paint](text.replace("-", "−"), x, y);
}

function strokeLines(context, lines, colourName, width, dashes = []) {
  context.beginPath();
  for (const points of lines) points.forEach(([x, y], i) => (i ? context.lineTo(x, y) : context.moveTo(x, y)));
  context.strokeStyle = getColour(colourName);
  context.lineWidth = width;
  context.setLineDash(dashes);
  context.stroke();
}

export class Floor {
  centre = [0, 0];
  scale = 0.5; // pixels per millimetre

  constructor(canvas) {
    this.canvas = canvas;
  }

  toMm(event) {
    const bounds = this.canvas.getBoundingClientRect();
    return [
      this.centre[0] + (event.clientX - bounds.left - bounds.width / 2) / this.scale,
      this.centre[1] - (event.clientY - bounds.top - bounds.height / 2) / this.scale,
    ];
  }

  panByPixels(rightPx, downPx) {
    this.centre = [this.centre[0] - rightPx / this.scale, this.centre[1] + downPx / this.scale];
  }

  zoomByFactor(factor, anchorMm = this.centre) {
    const previousScale = this.scale;
    this.scale = clampScale(previousScale * factor);
    this.centre = anchorMm.map((mm, i) => mm + ((this.centre[i] - mm) * previousScale) / this.scale);
  }

  getHalfSizeMm() {
    return [this.canvas.clientWidth, this.canvas.clientHeight].map((sizePx) => sizePx / 2 / this.scale);
  }

  keepInView(point) {
    const maxOffsetMm = this.getHalfSizeMm().map((mm) => VIEWPORT_FRACTION * mm);
    this.centre = this.centre.map((mm, i) => Math.min(point[i] + maxOffsetMm[i], Math.max(point[i] - maxOffsetMm[i], mm)));
  }

  fitTrail({ trail, report, board }) {
    const points = [...trail, ...trail.map((point) => point.slice(2)), report.pose, report.truth];
    const ranges = [0, 1].map((axis) => {
      const coordinates = points.filter((point) => point.length).map((point) => point[axis]);
      return [Math.min, Math.max].map((selectExtreme) => coordinates.reduce((a, b) => selectExtreme(a, b)));
    });
    this.centre = ranges.map(([low, high]) => (low + high) / 2);
    const [widthMm, heightMm] = ranges.map(([low, high]) => high - low + board.track_mm);
    this.scale = clampScale(VIEWPORT_FRACTION * Math.min(this.canvas.clientWidth / widthMm, this.canvas.clientHeight / heightMm));
  }

  fitMap({ origin: [x, y, angle], size: [width, height] }) {
    const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
    this.centre = [x + (width * cos - height * sin) / 2, y + (width * sin + height * cos) / 2];
    const widthMm = width * Math.abs(cos) + height * Math.abs(sin);
    const heightMm = width * Math.abs(sin) + height * Math.abs(cos);
    this.scale = 0.9 * Math.min(this.canvas.clientWidth / widthMm, this.canvas.clientHeight / heightMm);
  }

  // Returns the grid spacing: 1, 2 or 5 times a power of ten, and at least 48 px.
  getGridSpacingMm() {
    const minSpacingMm = 48 / this.scale;
    return [1, 2, 5, 10].map((n) => n * 10 ** Math.floor(Math.log10(minSpacingMm))).find((mm) => mm >= minSpacingMm);
  }

  drawFrame(scene) {
    const context = resetCanvas(this.canvas);
    this.drawGrid(context);
    context.save();
    this.drawScene(context, scene);
    context.restore();
    this.drawGridLabels(context);
  }

  drawScene(context, { board, report, covariance, trail, world, map, route, goalPreview }) {
    const pixelSize = 1 / this.scale;
    context.translate(this.canvas.clientWidth / 2, this.canvas.clientHeight / 2);
    context.scale(this.scale, -this.scale);
    context.translate(-this.centre[0], -this.centre[1]);
    const drawAtPose = (x, y, angle, draw) => {
      context.save();
      context.translate(x, y);
      context.rotate(angle);
      draw();
      context.restore();
    };

    if (map?.image.naturalWidth) {
      context.imageSmoothingEnabled = false;
      drawAtPose(...map.origin, () => context.drawImage(map.image, 0, 0, ...map.size));
    }
    for (const [x1, y1, x2, y2, width] of world.lines) strokeLines(context, [[[x1, y1], [x2, y2]]], "line", width);
    strokeLines(context, world.walls.map((wall) => [wall.slice(0, 2), wall.slice(2)]), "ink", 3 * pixelSize);
    for (const { points, heading } of [route, goalPreview].filter((plan) => plan?.points.length)) {
      strokeLines(context, [points], "soft", 1.5 * pixelSize, [6 * pixelSize, 5 * pixelSize]);
      drawAtPose(...points.at(-1), toRadians(heading ?? 0), () => drawGoal(context, pixelSize, heading !== null));
    }
    strokeLines(context, [trail.filter((point) => point.length > 2).map((point) => point.slice(2))], "truth", 2 * pixelSize);
    strokeLines(context, [trail], "odometry", 2 * pixelSize);
    if (!board || !report) return;

    for (const [pose, colourName] of [[report.truth, "truth"], [report.pose, "odometry"]]) {
      if (pose.length) drawAtPose(pose[0], pose[1], toRadians(pose[2]), () => drawRobot(context, pixelSize, board, colourName));
    }
    const [xx, xy, yy] = covariance;
    const [mean, halfEigenvalueDifference] = [(xx + yy) / 2, Math.hypot((xx - yy) / 2, xy)];
    const axes = [mean + halfEigenvalueDifference, mean - halfEigenvalueDifference].map((variance) => SIGMAS_95 * Math.sqrt(Math.max(0, variance)));
    context.beginPath();
    context.ellipse(report.pose[0], report.pose[1], ...axes, Math.atan2(2 * xy, xx - yy) / 2, 0, 2 * Math.PI);
    strokeAndFill(context, "uncertainty", 1.5 * pixelSize, 0.35);
  }

  // Returns, for x and for y, each grid line as [coordinate in mm, offset in px from the left or
  // top].
  getGridLines() {
    const [step, halfSizeMm] = [this.getGridSpacingMm(), this.getHalfSizeMm()];
    return this.centre.map((middle, axis) => {
      const lines = [];
      for (let n = Math.ceil((middle - halfSizeMm[axis]) / step); n * step < middle + halfSizeMm[axis]; n++) {
        lines.push([n * step, (halfSizeMm[axis] + (n * step - middle) * (axis ? -1 : 1)) * this.scale]);
      }
      return lines;
    });
  }

  drawGrid(context) {
    const [xs, ys] = this.getGridLines();
    const drawGridLine = (mm, line) => strokeLines(context, [line], mm ? "grid" : "line", mm ? 1 : 1.5);
    for (const [mm, x] of xs) drawGridLine(mm, [[x, 0], [x, this.canvas.clientHeight]]);
    for (const [mm, y] of ys) drawGridLine(mm, [[0, y], [this.canvas.clientWidth, y]]);
  }

  // Omits labels near the corners, where they would be clipped or overlap.
  drawGridLabels(context) {
    const [xs, ys] = this.getGridLines();
    const { clientWidth: width, clientHeight: height } = this.canvas;
    for (const [mm, x] of xs) if (x > 56 && x < width - 24) drawLabel(context, `${mm}`, x, height - 2, "center", "bottom");
    for (const [mm, y] of ys) if (y > 6 && y < height - 6) drawLabel(context, `${mm}`, 4, y, "left", "middle");
  }
}

function strokeAndFill(context, colourName, width, opacity) {
  context.strokeStyle = context.fillStyle = getColour(colourName);
  context.lineWidth = width;
  context.setLineDash([]);
  context.stroke();
  context.globalAlpha = opacity;
  context.fill();
  context.globalAlpha = 1;
}

// The wheels and the track width are to scale. The body is approximate: the board file does not
// describe it.
function drawRobot(context, pixelSize, { track_mm: track, wheel_mm: wheel }, colourName) {
  const tyreWidth = wheel / 5;
  context.beginPath();
  context.roundRect(-track / 2, (tyreWidth - track) / 2, track, track - tyreWidth, track / 6);
  strokeAndFill(context, colourName, 1.5 * pixelSize, colourName === "truth" ? 0 : 0.15);
  for (const side of [-1, 1]) context.fillRect(-wheel / 2, (side * track - tyreWidth) / 2, wheel, tyreWidth);
  const headingArrow = [[0.22, 0.16], [0.4, 0], [0.22, -0.16]].map((point) => point.map((fraction) => fraction * track));
  strokeLines(context, [headingArrow], colourName, 2 * pixelSize);
}

function drawGoal(context, pixelSize, hasHeading) {
  context.beginPath();
  context.arc(0, 0, 5 * pixelSize, 0, 2 * Math.PI);
  strokeAndFill(context, "ink", pixelSize, 0.3);
  const arrow = [[0, 0], [32, 0], [24, 6], [32, 0], [24, -6]].map((point) => point.map((n) => n * pixelSize));
  if (hasHeading) strokeLines(context, [arrow], "ink", 2 * pixelSize);
}

// Also removes the entries older than CHART_MS from `reports`.
export function drawWheels(canvas, reports) {
  const context = resetCanvas(canvas);
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const getAgeMs = (report) => (reports.at(-1).ticks_ms - report.ticks_ms) & 0x3fffffff;
  while (reports.length && getAgeMs(reports[0]) > CHART_MS) reports.shift();
  const maxSpeed = Math.max(50, ...reports.flatMap((report) => [...report.speeds, ...report.setpoints].map(Math.abs)));
  const axisLimit = 50 * Math.ceil(maxSpeed / 50);
  const [left, upper, lower] = [38, 6, height - 20]; // margins for the axis labels
  const speedToY = (speed) => (upper + lower) / 2 - ((speed / axisLimit) * (lower - upper)) / 2;
  const timeToX = (ms) => width - ((width - left) * ms) / CHART_MS;
  for (const speed of [-axisLimit, 0, axisLimit]) {
    strokeLines(context, [[[left, speedToY(speed)], [width, speedToY(speed)]]], "line", 1);
    drawLabel(context, `${speed}`, left - 5, speedToY(speed), "right", "middle");
  }
  for (let ms = 0; ms <= CHART_MS; ms += CHART_STEP_MS) {
    strokeLines(context, [[[timeToX(ms), upper], [timeToX(ms), lower + 4]]], "grid", 1);
    drawLabel(context, ms ? `-${ms / 1000} s` : "now", timeToX(ms), height, ms ? "center" : "right", "bottom");
  }
  ["left", "right"].forEach((colourName, side) => {
    const getSeries = (key) => reports.map((report) => [timeToX(getAgeMs(report)), speedToY(report[key][side])]);
    strokeLines(context, [getSeries("speeds")], colourName, 1.5);
    strokeLines(context, [getSeries("setpoints")], colourName, 1, [3, 3]);
  });
}
