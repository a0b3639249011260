// Combines held keys, the on-screen joystick and a gamepad into (forward, left), each from -1 to 1.

const REPEAT_MS = 80; // the robot times out if the commands stop repeating
const DEAD_ZONE = 0.15;
export const DIRECTIONS = {
  ArrowUp: [1, 0], ArrowDown: [-1, 0], ArrowLeft: [0, 1], ArrowRight: [0, -1],
  KeyW: [1, 0], KeyS: [-1, 0], KeyA: [0, 1], KeyD: [0, -1],
};

const clampToUnit = (value) => Math.max(-1, Math.min(1, value));
const applyDeadZone = (value) => (Math.sign(value) * Math.max(0, Math.abs(value) - DEAD_ZONE)) / (1 - DEAD_ZONE);

export class Controls {
  keys = new Set();
  stick = null;
  // The gamepad's stick was centred since the last stop, so it is neither stuck nor still held.
  isGamepadArmed = false;
  isGamepadPressed = false;
  isActive = false;

  constructor(pad, knob, onSteer, onStop) {
    Object.assign(this, { knob, onSteer, onStop });
    const moveStick = (event) => {
      const bounds = pad.getBoundingClientRect();
      const normalizeOffset = (px) => clampToUnit(1 - (2 * px) / bounds.width);
      this.stick = [normalizeOffset(event.clientY - bounds.top), normalizeOffset(event.clientX - bounds.left)].map(applyDeadZone);
      this.updateCommand();
    };
    pad.onpointerdown = (event) => {
      if (event.button) return;
      pad.setPointerCapture(event.pointerId);
      moveStick(event);
    };
    pad.onpointermove = (event) => this.stick && moveStick(event);
    pad.onlostpointercapture = pad.oncontextmenu = () => this.releaseInputs();
    addEventListener("keyup", (event) => this.keys.delete(event.code) && this.updateCommand());
    setInterval(() => this.updateCommand(), REPEAT_MS);
  }

  pressKey(code) {
    this.keys.add(code);
    this.updateCommand();
  }

  // Releases all inputs. An input that is still held must be pressed again.
  releaseInputs() {
    this.keys.clear();
    this.stick = null;
    this.isGamepadArmed = false;
    this.updateCommand();
  }

  readGamepad() {
    const pad = document.hasFocus() && [...(navigator.getGamepads?.() ?? [])].find(Boolean);
    const deflection = pad ? [pad.axes[1], pad.axes[0]].map((axis) => applyDeadZone(-axis || 0)) : [0, 0];
    const wasPressed = this.isGamepadPressed;
    this.isGamepadPressed = Boolean(pad) && pad.buttons.slice(0, 4).some((button) => button.pressed);
    if (this.isGamepadPressed && !wasPressed) this.onStop("gamepad");
    this.isGamepadArmed = Boolean(pad) && (this.isGamepadArmed || !deflection.some(Boolean));
    return this.isGamepadArmed ? deflection : [0, 0];
  }

  updateCommand() {
    const inputs = [this.readGamepad(), this.stick ?? [0, 0], ...[...this.keys].map((code) => DIRECTIONS[code])];
    const [forward, left] = [0, 1].map((axis) => clampToUnit(inputs.reduce((sum, input) => sum + input[axis], 0)));
    const wasActive = this.isActive;
    this.isActive = Boolean(forward || left);
    if (this.isActive || wasActive) this.onSteer(forward, left);
    this.knob.style.translate = `${-80 * left}% ${-80 * forward}%`;
  }
}
