// One place's history: the estimate, its interval and the readings.

const MARGIN = { left: 64, right: 10, top: 8, bottom: 22 };

class SeriesView {
  constructor(canvas, data) {
    this.canvas = canvas;
    this.data = data;
    this.showAll();
  }

  showAll() {
    this.first = 0;
    this.last = this.data.times.length - 1;
  }

  screenX(time) {
    const { clock } = this.data;
    const share = (clock[time] - clock[this.first]) / (clock[this.last] - clock[this.first] || 1);
    return MARGIN.left + share * (this.width - MARGIN.left - MARGIN.right);
  }

  timeAt(x) {
    let nearest = this.first;
    for (let time = this.first; time <= this.last; time++) {
      if (Math.abs(this.screenX(time) - x) < Math.abs(this.screenX(nearest) - x)) nearest = time;
    }
    return nearest;
  }

  zoom(factor, x) {
    const fixed = this.timeAt(x);
    const leastTimesAside = 4;
    this.first = Math.max(0, fixed - Math.ceil(Math.max((fixed - this.first) / factor, leastTimesAside)));
    const after = Math.ceil(Math.max((this.last - fixed) / factor, leastTimesAside));
    this.last = Math.min(this.data.times.length - 1, fixed + after);
  }

  // Shifts the window, if need be, so that it holds `time`.
  follow(time) {
    const shift = Math.max(time - this.last, 0) + Math.min(time - this.first, 0);
    this.first += shift;
    this.last += shift;
  }

  // Pairs of a time and a value, within the window.
  points(role, place) {
    const layer = this.data.withRole(role);
    const points = [];
    for (let time = this.first; layer && time <= this.last; time++) {
      const value = layer.values[time * this.data.shapes.count + place];
      if (Number.isFinite(value)) points.push([time, value]);
    }
    return points;
  }

  draw(place, now) {
    this.width = this.canvas.clientWidth;
    const height = this.canvas.clientHeight;
    const context = sizedContext(this.canvas, this.width, height);
    const [estimate, lower, upper, readings] = ["estimate", "lower", "upper", "reading"].map((role) =>
      this.points(role, place),
    );
    const values = [estimate, lower, upper].flat().map(([, value]) => value);
    if (!values.length) return;
    let low = values.reduce((a, b) => Math.min(a, b));
    let high = values.reduce((a, b) => Math.max(a, b));
    // Readings may widen the axis, but a wild one is drawn at its edge, so that it does not flatten the rest.
    const span = high - low || Math.abs(high) || 1;
    const floor = low - span / 2;
    const ceiling = high + span / 2;
    for (const [, value] of readings) {
      low = Math.max(Math.min(low, value), floor);
      high = Math.min(Math.max(high, value), ceiling);
    }
    if (low === high) [low, high] = [floor, ceiling];
    const bottom = height - MARGIN.bottom;
    const screenY = (value) => bottom - Math.min(Math.max((value - low) / (high - low), 0), 1) * (bottom - MARGIN.top);
    const trace = (points) => {
      context.beginPath();
      for (const [time, value] of points) context.lineTo(this.screenX(time), screenY(value));
    };
    this.drawAxes(context, low, high, screenY, height);
    context.fillStyle = "#2166ac38";
    trace(lower.concat(upper.reverse()));
    context.fill();
    context.strokeStyle = "#2166ac";
    context.lineJoin = "round";
    trace(estimate);
    context.stroke();
    const dot = this.last - this.first > 600 ? 1.4 : 3;
    context.fillStyle = INK;
    for (const [time, value] of readings) context.fillRect(this.screenX(time) - dot / 2, screenY(value) - dot / 2, dot, dot);
    context.fillStyle = "#c0392b";
    if (now >= this.first && now <= this.last) context.fillRect(this.screenX(now) - 0.75, 0, 1.5, bottom);
  }

  drawAxes(context, low, high, screenY, height) {
    context.font = "12px system-ui, sans-serif";
    context.textAlign = "right";
    // Grid lines come at multiples of 1, 2 or 5 times a power of ten, with at most six steps in all.
    const power = 10 ** Math.floor(Math.log10((high - low) / 5));
    const step = power * [1, 2, 5, 10].find((multiple) => (high - low) / (power * multiple) <= 6);
    for (let k = 0; k <= 6; k++) {
      const value = (Math.ceil(low / step) + k) * step;
      if (value > high) break;
      context.fillStyle = "#e8ebee";
      context.fillRect(MARGIN.left, screenY(value), this.width, 1);
      context.fillStyle = "#52606d";
      context.fillText(formatNumber(value, 9), MARGIN.left - 6, screenY(value) + 4);
    }
    context.textAlign = "left";
    let free = 0; // where the previous label ends
    for (let time = this.first; time <= this.last; time++) {
      const x = this.screenX(time);
      if (x < free) continue;
      const width = context.measureText(this.data.times[time]).width;
      if (x + width > this.width) break;
      context.fillRect(x, height - MARGIN.bottom, 1, 5);
      context.fillText(this.data.times[time], x, height - 4);
      free = x + width + 70;
    }
  }
}
