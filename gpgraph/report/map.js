// The map. Places are painted on a hidden canvas, a slice at a time, so that a large map never blocks the page.
// While the view moves, the last finished painting is shifted and stretched.

const NO_VALUE = "#d9d9d9";
const INK = "#1f2933";
const SLICE_MS = 25; // of painting, before the browser may handle input again
const SETTLE_MS = 90; // without movement, before a large map is painted afresh
const QUICK_PARTS = 5000; // a map with fewer is painted at once
const MOST_VISIBLE_LINKS = 60000; // more would be a grey blur
const MOST_ZOOM = 20000; // times the scale at which the whole map fits
const REACH = 7; // pixels from a point or a line, within which the pointer is on it

class MapView {
  // overlay(context) draws the marks that lie above the places.
  constructor(canvas, shapes, overlay) {
    this.canvas = canvas;
    this.shapes = shapes;
    this.overlay = overlay;
    this.boxes = this.partBoxes();
    this.whole = this.boxOf(() => true);
    this.painting = null;
    this.paintNumber = 0; // a painting in progress is abandoned once this has changed
    this.measure();
    this.view = this.viewOf(this.whole);
  }

  measure() {
    this.width = this.canvas.clientWidth;
    this.height = this.canvas.clientHeight;
    this.context = sizedContext(this.canvas, this.width, this.height);
    this.widestScale = this.viewOf(this.whole).scale;
  }

  // Left, bottom, right and top of each part.
  partBoxes() {
    const { vertices, starts, owners } = this.shapes;
    const boxes = new Float64Array(4 * owners.length);
    for (let part = 0; part < owners.length; part++) {
      const box = [Infinity, Infinity, -Infinity, -Infinity];
      for (let v = starts[part]; v < starts[part + 1]; v++) extend(box, vertices[2 * v], vertices[2 * v + 1]);
      boxes.set(box, 4 * part);
    }
    return boxes;
  }

  boxOf(isWanted) {
    const box = [Infinity, Infinity, -Infinity, -Infinity];
    this.shapes.owners.forEach((place, part) => {
      if (!isWanted(place)) return;
      extend(box, this.boxes[4 * part], this.boxes[4 * part + 1]);
      extend(box, this.boxes[4 * part + 2], this.boxes[4 * part + 3]);
    });
    return box;
  }

  viewOf([left, bottom, right, top]) {
    const margin = 56;
    const scale = Math.min(
      Math.max(this.width - margin, 1) / Math.max(right - left, 1),
      Math.max(this.height - margin, 1) / Math.max(top - bottom, 1),
    );
    return { x: (left + right) / 2, y: (bottom + top) / 2, scale };
  }

  screenX(x, view = this.view) { return (x - view.x) * view.scale + this.width / 2; }
  screenY(y, view = this.view) { return (view.y - y) * view.scale + this.height / 2; }
  mapX(x) { return (x - this.width / 2) / this.view.scale + this.view.x; }
  mapY(y) { return this.view.y - (y - this.height / 2) / this.view.scale; }

  // Where a place's mark goes on the screen, or null if it has no shape.
  centre(place) {
    const { centres } = this.shapes;
    return centres[2 * place] < 0 ? null : [this.screenX(centres[2 * place]), this.screenY(centres[2 * place + 1])];
  }

  // The parts whose boxes come within `margin` pixels of a rectangle of the screen.
  partsNear(left, top, right, bottom, margin) {
    const west = this.mapX(left - margin);
    const east = this.mapX(right + margin);
    const north = this.mapY(top - margin);
    const south = this.mapY(bottom + margin);
    const boxes = this.boxes;
    const parts = [];
    for (let i = 0; i < boxes.length; i += 4) {
      if (boxes[i] <= east && boxes[i + 2] >= west && boxes[i + 1] <= north && boxes[i + 3] >= south) parts.push(i / 4);
    }
    return parts;
  }

  moveTo(view) {
    this.view = view;
    this.paintNumber++;
    this.canvas.ariaBusy = "true";
    clearTimeout(this.timer);
    if (this.shapes.owners.length < QUICK_PARTS) return this.paint();
    this.show();
    this.timer = setTimeout(() => this.paint(), SETTLE_MS);
  }

  pan(right, down) {
    const { x, y, scale } = this.view;
    this.moveTo({ x: x - right / scale, y: y + down / scale, scale });
  }

  // The point under (x, y) on the screen stays where it is.
  zoom(factor, x = this.width / 2, y = this.height / 2) {
    const scale = Math.min(Math.max(this.view.scale * factor, this.widestScale / 2), this.widestScale * MOST_ZOOM);
    this.moveTo({
      x: this.mapX(x) - (x - this.width / 2) / scale,
      y: this.mapY(y) + (y - this.height / 2) / scale,
      scale,
    });
  }

  // Shows a place among about a hundred others.
  focus(place) {
    if (!this.centre(place)) return;
    const view = this.viewOf(this.boxOf((owner) => owner === place));
    const amongOthers = this.widestScale * Math.sqrt(this.shapes.count / 100);
    this.moveTo({ ...view, scale: Math.max(Math.min(view.scale / 2, amongOthers), this.widestScale) });
  }

  setValues(layer, values) {
    this.layer = layer;
    this.values = values;
    this.paint();
  }

  async paint() {
    const number = ++this.paintNumber;
    this.canvas.ariaBusy = "true";
    const painting = { canvas: document.createElement("canvas"), view: this.view, width: this.width, height: this.height };
    const context = sizedContext(painting.canvas, this.width, this.height);
    let sliceStart = performance.now();
    for (const _ of this.strokes(context)) {
      if (this.shapes.owners.length < QUICK_PARTS || performance.now() - sliceStart < SLICE_MS) continue;
      await new Promise((resume) => setTimeout(resume));
      if (number !== this.paintNumber) return;
      sliceStart = performance.now();
    }
    this.painting = painting;
    this.show();
    this.canvas.ariaBusy = "false";
  }

  // Paints what is in view, and yields wherever it may be interrupted.
  *strokes(context) {
    const { kind, owners } = this.shapes;
    const parts = this.partsNear(0, 0, this.width, this.height, 10);
    const spacing = Math.sqrt((this.width * this.height) / Math.max(parts.length, 1));
    this.radius = Math.min(Math.max(spacing / 7, 1), 8);
    if (kind === "points") yield* this.linkStrokes(context, parts);
    context.lineJoin = "round";
    context.lineCap = parts.length < QUICK_PARTS ? "round" : "butt";
    context.lineWidth = kind === "lines" ? Math.min(Math.max(spacing / 8, 1), 5) : Math.min(spacing / 50, 1);
    context.strokeStyle = "white";
    // Places with no value go first, so that they hide none that has one.
    const lacking = (part) => Number.isNaN(this.values[owners[part]]);
    const ordered = parts.filter(lacking).concat(parts.filter((part) => !lacking(part)));
    for (let i = 0; i < ordered.length; ) {
      const place = owners[ordered[i]];
      context.beginPath();
      while (i < ordered.length && owners[ordered[i]] === place) this.trace(context, ordered[i++], this.radius);
      const colour = this.layer.colours[colourIndex(this.layer, this.values[place])] ?? NO_VALUE;
      if (kind === "lines") {
        context.strokeStyle = colour;
        context.stroke();
      } else {
        context.fillStyle = colour;
        context.fill("evenodd");
        if (kind === "polygons" && parts.length < 4 * QUICK_PARTS) context.stroke();
      }
      if (i % 256 === 0) yield;
    }
  }

  *linkStrokes(context, parts) {
    const { links, vertices, owners } = this.shapes;
    const inView = new Uint8Array(owners.length);
    for (const part of parts) inView[part] = 1;
    const visible = [];
    for (let i = 0; i < links.length; i += 2) if (inView[links[i]] || inView[links[i + 1]]) visible.push(i);
    if (visible.length > MOST_VISIBLE_LINKS) return;
    context.strokeStyle = "#b4bcc5";
    context.lineWidth = Math.min(1, 45 / Math.sqrt(visible.length + 1));
    for (const i of visible) {
      context.beginPath();
      context.moveTo(this.screenX(vertices[2 * links[i]]), this.screenY(vertices[2 * links[i] + 1]));
      context.lineTo(this.screenX(vertices[2 * links[i + 1]]), this.screenY(vertices[2 * links[i + 1] + 1]));
      context.stroke();
      if (i % 512 === 0) yield;
    }
  }

  trace(context, part, radius) {
    const { kind, starts, vertices } = this.shapes;
    const x = this.screenX(vertices[2 * starts[part]]);
    const y = this.screenY(vertices[2 * starts[part] + 1]);
    if (kind === "points" && radius < 1.5) return context.rect(x - radius, y - radius, 2 * radius, 2 * radius);
    if (kind === "points") return context.arc(x, y, radius, 0, 2 * Math.PI);
    context.moveTo(x, y);
    for (let v = starts[part] + 1; v < starts[part + 1]; v++) {
      context.lineTo(this.screenX(vertices[2 * v]), this.screenY(vertices[2 * v + 1]));
    }
  }

  outline(context, place) {
    const { owners, kind } = this.shapes;
    context.beginPath();
    for (let part = owners.indexOf(place); owners[part] === place; part++) this.trace(context, part, this.radius + 3);
    context.lineJoin = context.lineCap = "round";
    context.strokeStyle = kind === "lines" ? "#1f293366" : INK;
    context.lineWidth = kind === "lines" ? 11 : 2.5;
    context.stroke();
  }

  show() {
    const { context, painting } = this;
    context.clearRect(0, 0, this.width, this.height);
    if (!painting) return;
    const stretch = this.view.scale / painting.view.scale;
    const width = painting.width * stretch;
    const height = painting.height * stretch;
    const left = this.screenX(painting.view.x) - width / 2;
    const top = this.screenY(painting.view.y) - height / 2;
    context.drawImage(painting.canvas, left, top, width, height);
    this.overlay(context);
  }

  // The place under a point of the screen, or -1.
  placeAt(x, y) {
    const { kind, owners } = this.shapes;
    const reach = kind === "polygons" ? 0 : Math.max(REACH, this.radius);
    const parts = this.partsNear(x, y, x, y, reach);
    const point = [this.mapX(x), this.mapY(y)];
    if (kind === "polygons") {
      const inside = new Set(); // a point in a hole lies within two rings of its place
      for (const part of parts) {
        if (ringContains(this.shapes, part, point) && !inside.delete(owners[part])) inside.add(owners[part]);
      }
      return [...inside].pop() ?? -1;
    }
    let nearest = -1;
    let least = reach / this.view.scale;
    for (const part of parts) {
      const distance = distanceToPart(this.shapes, part, point);
      if (distance > least) continue;
      least = distance;
      nearest = owners[part];
    }
    return nearest;
  }
}

function extend(box, x, y) {
  box[0] = Math.min(box[0], x);
  box[1] = Math.min(box[1], y);
  box[2] = Math.max(box[2], x);
  box[3] = Math.max(box[3], y);
}

// Whether a ray to the east crosses the ring an odd number of times.
function ringContains({ vertices, starts }, part, [x, y]) {
  let inside = false;
  for (let v = starts[part] + 1; v < starts[part + 1]; v++) {
    const [x0, y0, x1, y1] = vertices.subarray(2 * v - 2, 2 * v + 2);
    if (y0 > y !== y1 > y && x < x0 + ((y - y0) * (x1 - x0)) / (y1 - y0)) inside = !inside;
  }
  return inside;
}

function distanceToPart({ vertices, starts }, part, [x, y]) {
  let least = Math.hypot(vertices[2 * starts[part]] - x, vertices[2 * starts[part] + 1] - y);
  for (let v = starts[part] + 1; v < starts[part + 1]; v++) {
    const [x0, y0, x1, y1] = vertices.subarray(2 * v - 2, 2 * v + 2);
    const along = ((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / ((x1 - x0) ** 2 + (y1 - y0) ** 2 || 1);
    const share = Math.min(Math.max(along, 0), 1);
    least = Math.min(least, Math.hypot(x0 + share * (x1 - x0) - x, y0 + share * (y1 - y0) - y));
  }
  return least;
}
