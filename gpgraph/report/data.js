// Unpacks what payload.py wrote, and formats and colours its values.

async function inflate(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// The bytes were regrouped for compression: every number's first byte, then every second byte, and so on.
async function unpack(text, Type) {
  const planes = await inflate(text);
  const size = Type.BYTES_PER_ELEMENT;
  const count = planes.length / size;
  const bytes = new Uint8Array(planes.length);
  for (let byte = 0; byte < size; byte++) {
    for (let i = 0; i < count; i++) bytes[i * size + byte] = planes[byte * count + i];
  }
  return new Type(bytes.buffer);
}

// Integers that were stored as differences from the row above, each with its sign in the lowest bit.
async function unpackSteps(text, columns) {
  const values = await unpack(text, Int32Array);
  for (let i = 0; i < values.length; i++) {
    const step = (values[i] >>> 1) ^ -(values[i] & 1);
    values[i] = step + (i < columns ? 0 : values[i - columns]);
  }
  return values;
}

async function unpackTexts(text) {
  return JSON.parse(new TextDecoder().decode(await inflate(text)));
}

async function loadData() {
  const data = JSON.parse(document.getElementById("data").textContent);
  const shapes = data.shapes;
  shapes.vertices = await unpackSteps(shapes.vertices, 2);
  shapes.starts = await unpackSteps(shapes.starts, 1);
  shapes.owners = await unpackSteps(shapes.owners, 1);
  shapes.links = await unpackSteps(shapes.links, 2);
  if (shapes.centres === null) {
    shapes.centres = new Int32Array(2 * shapes.count).fill(-1);
    shapes.owners.forEach((place, part) => {
      shapes.centres[2 * place] = shapes.vertices[2 * part];
      shapes.centres[2 * place + 1] = shapes.vertices[2 * part + 1];
    });
  } else {
    shapes.centres = await unpackSteps(shapes.centres, 2);
  }
  data.labels = await unpackTexts(data.labels);
  for (const layer of data.layers) layer.values = await unpack(layer.values, Float64Array);
  if (data.times !== null) {
    data.times = await unpackTexts(data.times);
    data.clock = await unpack(data.clock, Float64Array);
  }
  data.withRole = (role) => data.layers.find((layer) => layer.role === role);
  data.at = (layer, time) => layer.values.subarray(time * shapes.count, (time + 1) * shapes.count);
  return data;
}

function formatNumber(value, digits) {
  if (Number.isNaN(value)) return "–";
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 1e12)) return Number(value.toPrecision(digits)).toExponential();
  return value.toLocaleString("en", { maximumSignificantDigits: digits });
}

function formatValue(layer, value) {
  if (Number.isNaN(value)) return "–";
  if (layer.classes.length) return layer.classes[value];
  if (layer.role !== "probability") return formatNumber(value, layer.digits);
  if (value > 0.999) return "over 99.9%";
  return value < 0.001 ? "under 0.1%" : `${(100 * value).toFixed(1)}%`;
}

// Where a value lies on its layer's scale of colours, from 0 to 1.
function shareOfScale(layer, value) {
  const share = layer.logarithmic
    ? Math.log(Math.max(value, layer.low) / layer.low) / Math.log(layer.high / layer.low)
    : (value - layer.low) / (layer.high - layer.low);
  return Math.min(Math.max(share, 0), 1);
}

// The position of a value's colour in layer.colours, or -1 where there is no value.
function colourIndex(layer, value) {
  if (Number.isNaN(value)) return -1;
  return Math.min(Math.floor(shareOfScale(layer, value) * layer.colours.length), layer.colours.length - 1);
}

// Gives a canvas one pixel for each of the screen's, and returns a context that draws in CSS pixels.
function sizedContext(canvas, width, height) {
  canvas.width = Math.max(1, Math.round(width * devicePixelRatio));
  canvas.height = Math.max(1, Math.round(height * devicePixelRatio));
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}
