// Joins the controls to the map and the series. Text from the data is only ever set through textContent.

const MOST_RINGS = 3000; // in view; more would hide the map
const MOST_LABEL_CHARACTERS = 200;
const PLAY_MS = 150;

const byId = (id) => document.getElementById(id);

function element(tag, text = "", ...children) {
  const made = document.createElement(tag);
  made.textContent = text;
  made.append(...children);
  return made;
}

class Report {
  constructor(data) {
    this.data = data;
    this.time = 0;
    this.chosen = -1;
    this.hovered = -1;
    this.marks = [];
    document.body.classList.toggle("with-history", data.times !== null);
    this.map = new MapView(byId("map"), data.shapes, (context) => this.drawOverlay(context));
    this.addMarks();
    this.addLayerButtons();
    this.addMapControls();
    this.addSearch();
    if (data.times !== null) this.addHistory();
    this.setLayer(data.layers[0]);
    if (this.series) this.choose(0);
    addEventListener("resize", () => {
      this.map.measure();
      this.map.moveTo(this.map.view);
      this.showChosen();
    });
  }

  addLayerButtons() {
    for (const layer of this.data.layers.filter(({ role }) => role !== "lower" && role !== "upper")) {
      layer.button = element("button", layer.name);
      layer.button.onclick = () => this.setLayer(layer);
      byId("layers").append(layer.button);
    }
  }

  setLayer(layer) {
    this.layer = layer;
    for (const button of byId("layers").children) button.ariaPressed = String(button === layer.button);
    byId("legend").replaceChildren(...legend(layer));
    this.map.setValues(layer, this.data.at(layer, this.time));
  }

  addMark(name, shown, draw) {
    const box = element("input");
    box.type = "checkbox";
    box.checked = shown;
    box.onchange = () => this.map.show();
    byId("marks").append(element("label", "", box, name));
    this.marks.push({ box, draw });
  }

  addMarks() {
    const readings = this.data.withRole("reading");
    if (readings) {
      const read = readings.values.reduce((count, value) => count + !Number.isNaN(value), 0);
      const fewAreRead = read < 0.8 * readings.values.length;
      this.addMark("○ has a reading", fewAreRead || this.data.times !== null, (context) => this.drawRings(context));
    }
    for (const table of document.querySelectorAll("table[data-mark]")) {
      const rows = [...table.querySelectorAll("tr[data-place]")];
      const suspect = table.dataset.mark === "suspect";
      this.addMark(suspect ? "✕ suspect" : "① measure next", true, (context) =>
        rows.forEach(({ dataset }, rank) => {
          const centre = this.map.centre(Number(dataset.place));
          if (!centre || Number(dataset.time ?? this.time) !== this.time) return;
          drawBadge(context, centre, suspect ? "✕" : String(rank + 1), suspect ? "#c0392b" : INK);
        }),
      );
    }
    for (const row of document.querySelectorAll("tr[data-place]")) {
      row.onclick = () => {
        if (Number(row.dataset.time) >= 0) this.setTime(Number(row.dataset.time));
        this.goTo(Number(row.dataset.place));
      };
      row.onkeydown = (event) => event.key === "Enter" && row.click();
    }
  }

  drawRings(context) {
    const { map, data } = this;
    const readings = data.at(data.withRole("reading"), this.time);
    const centres = [];
    for (let place = 0; place < readings.length && centres.length <= MOST_RINGS; place++) {
      const centre = Number.isNaN(readings[place]) ? null : map.centre(place);
      if (centre && centre[0] > 0 && centre[0] < map.width && centre[1] > 0 && centre[1] < map.height) centres.push(centre);
    }
    if (centres.length > MOST_RINGS) return;
    context.strokeStyle = INK;
    context.lineWidth = centres.length > 500 ? 0.7 : 1.2;
    for (const [x, y] of centres) {
      context.beginPath();
      context.arc(x, y, data.shapes.kind === "points" ? 1.2 * map.radius + 0.6 : 3.5, 0, 2 * Math.PI);
      context.stroke();
    }
  }

  drawOverlay(context) {
    for (const { box, draw } of this.marks) if (box.checked) draw(context);
    for (const place of [this.chosen, this.hovered]) if (place >= 0) this.map.outline(context, place);
  }

  addMapControls() {
    const { map } = this;
    const canvas = map.canvas;
    let drag = null;
    canvas.onpointerdown = (event) => {
      drag = { x: event.offsetX, y: event.offsetY, moved: false };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = ({ offsetX: x, offsetY: y }) => {
      if (!drag) return this.hover(map.placeAt(x, y), x, y);
      if (!drag.moved && Math.hypot(x - drag.x, y - drag.y) < 4) return;
      this.hover(-1);
      map.pan(x - drag.x, y - drag.y);
      drag = { x, y, moved: true };
    };
    canvas.onpointerup = (event) => {
      if (drag && !drag.moved) this.choose(map.placeAt(event.offsetX, event.offsetY));
      drag = null;
    };
    canvas.onpointercancel = () => (drag = null);
    canvas.onpointerleave = () => this.hover(-1);
    canvas.ondblclick = (event) => map.zoom(2, event.offsetX, event.offsetY);
    canvas.onwheel = (event) => map.zoom(wheelFactor(event), event.offsetX, event.offsetY);
    const keys = {
      "+": () => map.zoom(2),
      "-": () => map.zoom(0.5),
      ArrowLeft: () => map.pan(80, 0),
      ArrowRight: () => map.pan(-80, 0),
      ArrowUp: () => map.pan(0, 80),
      ArrowDown: () => map.pan(0, -80),
    };
    canvas.onkeydown = (event) => {
      if (!keys[event.key] || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      keys[event.key]();
    };
    byId("zoom-in").onclick = keys["+"];
    byId("zoom-out").onclick = keys["-"];
    byId("zoom-all").onclick = () => map.moveTo(map.viewOf(map.whole));
  }

  addSearch() {
    const input = byId("find");
    input.oninput = () => input.setCustomValidity("");
    byId("search").onsubmit = (event) => {
      event.preventDefault();
      const { labels } = this.data;
      const wanted = input.value.trim().toLowerCase();
      let place = labels.findIndex((label) => label.toLowerCase() === wanted);
      if (place < 0) place = labels.findIndex((label) => label.toLowerCase().includes(wanted));
      if (place >= 0) return this.goTo(place);
      input.setCustomValidity("No place has this name.");
      input.reportValidity();
    };
  }

  addHistory() {
    byId("history").hidden = false;
    const series = (this.series = new SeriesView(byId("series"), this.data));
    const count = this.data.times.length;
    byId("time").max = count - 1;
    byId("time").oninput = (event) => this.setTime(Number(event.target.value));
    byId("now").textContent = this.data.times[0];
    let player = null;
    byId("play").onclick = () => {
      clearInterval(player);
      player = player ? null : setInterval(() => this.setTime((this.time + 1) % count), PLAY_MS);
      byId("play").textContent = player ? "Pause" : "Play";
    };
    series.canvas.onclick = (event) => this.setTime(series.timeAt(event.offsetX));
    series.canvas.onwheel = (event) => {
      series.zoom(wheelFactor(event), event.offsetX);
      this.showChosen();
    };
    series.canvas.ondblclick = () => {
      series.showAll();
      this.showChosen();
    };
  }

  setTime(time) {
    this.time = time;
    byId("time").value = time;
    byId("now").textContent = this.data.times[time];
    this.series.follow(time);
    this.map.setValues(this.layer, this.data.at(this.layer, time));
    if (this.hovered >= 0) this.describe(byId("tip"), this.hovered);
    this.showChosen();
  }

  goTo(place) {
    this.choose(place);
    this.map.focus(place);
    byId("layers").scrollIntoView({ block: "nearest" });
  }

  choose(place) {
    if (place < 0 && this.series) return;
    this.chosen = place;
    this.showChosen();
    this.map.show();
  }

  showChosen() {
    this.describe(byId("chosen"), this.chosen);
    if (!this.series) return;
    byId("series-title").textContent = this.data.labels[this.chosen].slice(0, MOST_LABEL_CHARACTERS);
    this.series.draw(this.chosen, this.time);
  }

  hover(place, x, y) {
    const tip = byId("tip");
    if (place !== this.hovered) {
      this.hovered = place;
      this.describe(tip, place);
      this.map.show();
    }
    if (place < 0) return;
    const gap = 14;
    tip.style.left = "0"; // so that its width is measured away from the edge
    const left = x + gap + tip.offsetWidth < this.map.width ? x + gap : x - gap - tip.offsetWidth;
    tip.style.left = `${Math.max(left, 0)}px`;
    tip.style.top = `${Math.max(Math.min(y + gap, this.map.height - tip.offsetHeight), 0)}px`;
  }

  // Fills a box with a place's name and its value in every layer.
  describe(box, place) {
    box.hidden = place < 0;
    if (box.hidden) return;
    const rows = this.data.layers.map((layer) => {
      const value = formatValue(layer, this.data.at(layer, this.time)[place]);
      return element("div", "", element("span", layer.name), element("span", value));
    });
    box.replaceChildren(element("strong", this.data.labels[place].slice(0, MOST_LABEL_CHARACTERS)), ...rows);
  }
}

function wheelFactor(event) {
  event.preventDefault();
  const pixels = event.deltaMode ? 30 * event.deltaY : event.deltaY;
  return Math.exp(-pixels / 300);
}

function legend(layer) {
  if (layer.classes.length) {
    return layer.classes.map((name, code) => {
      const swatch = element("i");
      swatch.style.background = layer.colours[code];
      return element("span", "", swatch, name);
    });
  }
  const ramp = element("div");
  ramp.className = "ramp";
  ramp.style.background = `linear-gradient(to right, ${layer.colours.join()})`;
  for (const tick of layer.ticks) {
    const label = element("span", layer.role === "probability" ? `${Math.round(100 * tick)}%` : formatNumber(tick, 9));
    label.style.left = `${100 * shareOfScale(layer, tick)}%`;
    ramp.append(label);
  }
  return [ramp];
}

// A round label just above a place, so that the place's own colour stays in sight.
function drawBadge(context, [x, y], text, colour) {
  context.beginPath();
  context.moveTo(x, y - 2);
  context.arc(x, y - 15, 8.5, 0.75 * Math.PI, 0.25 * Math.PI);
  context.closePath();
  context.fillStyle = colour;
  context.strokeStyle = "white";
  context.lineWidth = 1.2;
  context.fill();
  context.stroke();
  context.fillStyle = "white";
  context.font = "bold 11px system-ui, sans-serif";
  context.textAlign = "center";
  context.fillText(text, x, y - 11);
}

let report;
loadData().then((data) => {
  report = new Report(data);
  byId("status").hidden = true;
});
