// The shared page. Names from the data reach the document through textContent only, and never reach Plotly,
// which would read them as markup.
"use strict";

const $ = (id) => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const view = { series: null, values: null, hidden: new Set(data.groups.hidden), request: 0, size: 0, rows: [], last: {} };
const stage = $("tissue");
const MARKER_SIZE_PER_PIXEL = 1 / (4 * dotWidth());
const TOUCH = matchMedia("(hover: none)").matches; // where focusing a field would raise a keyboard over the tissue
let spots, meshes, leftOut;

/** Plotly's marker is the letter ● of the browser's default font, at 4 pixels for each unit of size. Give its width in em. */
function dotWidth() {
  const pen = document.createElement("canvas").getContext("2d");
  pen.font = "1000px normal";
  const { actualBoundingBoxLeft, actualBoundingBoxRight } = pen.measureText("●");
  return (actualBoundingBoxLeft + actualBoundingBoxRight) / 1000;
}

/** Turn base64 of zlib back into a typed array. */
async function unpack(text, Type) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(stream).arrayBuffer());
}

async function unpackColumns(columns, Type) {
  return Promise.all(columns.map((column) => unpack(column, Type)));
}

function element(tag, className, text) {
  return Object.assign(document.createElement(tag), { className, textContent: text ?? "" });
}

const count = (n) => n.toLocaleString("en");
const brief = (x) => String(Number(x.toPrecision(3)));
const darker = (hex) => "#" + hex.slice(1).replace(/../g, (c) => Math.round(parseInt(c, 16) * 0.7).toString(16).padStart(2, "0"));

// Drawing. Positions fill a cube from -1 to 1, which Plotly draws `aspectratio` half-heights of the stage wide.

function pixelsPerUnit() {
  return (stage.clientHeight * (stage.layout?.scene?.aspectratio?.x ?? fittingZoom())) / 4;
}

function fittingZoom() {
  return 2 * Math.min(1, stage.clientWidth / stage.clientHeight);
}

function spotSize() {
  return Math.max(1.5, (data.diameter * pixelsPerUnit() * $("size").value) / 100);
}

function cloud(rows, marker, xyz = spots.xyz) {
  const [x, y, z] = xyz.map((axis) => Float32Array.from(rows, (row) => axis[row]));
  return { type: "scatter3d", mode: "markers", x, y, z, marker, hoverinfo: "skip" };
}

/** Give the test of whether the cutting plane, where its slider has it, keeps a row of these positions. */
function keptBy([x, y, z]) {
  if (!data.plane || !$("cutting").checked) return () => true;
  const { normal, low, high, position, travel } = data.plane, moved = (Number($("plane").value) - position) * travel;
  return (row) => {
    const along = x[row] * normal[0] + y[row] * normal[1] + z[row] * normal[2] - moved;
    return along <= high && along >= (low ?? -Infinity);
  };
}

/** Leave out the triangles that reach beyond the cutting plane. */
function cutMesh(trace) {
  const kept = keptBy([trace.x, trace.y, trace.z]);
  const whole = (_, face) => kept(trace.i[face]) && kept(trace.j[face]) && kept(trace.k[face]);
  return { ...trace, i: trace.i.filter(whole), j: trace.j.filter(whole), k: trace.k.filter(whole) };
}

function traces() {
  const solid = [], ghost = [], kept = keptBy(spots.xyz);
  const [x, depth] = spots.xyz, share = Number($("cut").value);
  const cutTo = share ? spots.front + share * (spots.back - spots.front) : -Infinity;
  const low = view.values ? Number($("low").value) : 0;
  const covered = new Set($("surfaces").checked && !view.values ? meshes.map((mesh) => mesh.group) : []);
  spots.group.forEach((group, row) => {
    if (!kept(row)) return;
    const shown = !view.hidden.has(group) && !(x[row] > 0 && depth[row] <= cutTo) && (!low || view.values[row] >= low);
    if (shown && !covered.has(group)) solid.push(row);
    // Plotly draws the ghost over the solid spots, so the wedge that is cut away has none.
    else if (view.hidden.has(group) || (low && view.values[row] < low)) ghost.push(row);
  });
  const palette = view.values ? data.colormap : data.groups.colors, codes = view.values ?? spots.group;
  const rims = palette.map(darker);
  view.rows = solid;
  view.size = spotSize();
  const line = { width: data.flat || view.size < 5 ? 0 : 1, color: solid.map((row) => rims[codes[row]]) };
  const all = [cloud(solid, { size: view.size * MARKER_SIZE_PER_PIXEL, opacity: 1, color: solid.map((row) => palette[codes[row]]), line })];
  const faint = () => ({ size: view.size * MARKER_SIZE_PER_PIXEL, color: data.ghost, opacity: data.ghostOpacity, line: { width: 0 } });
  for (const [rows, xyz] of [[ghost, spots.xyz], [[...leftOut[0].keys()].filter(keptBy(leftOut)), leftOut]]) {
    if ($("ghost").checked && rows.length) all.push(cloud(rows, faint(), xyz));
  }
  for (const mesh of $("surfaces").checked ? meshes : []) {
    const trace = cutMesh(mesh.trace);
    if (!view.hidden.has(mesh.group) && trace.i.length) all.push(trace);
  }
  return all;
}

function cameraOf({ forward, up }, centre = [0, 0, 0]) {
  const point = ([x, y, z]) => ({ x, y, z }), eye = centre.map((value, axis) => value - 8 * forward[axis]);
  return { eye: point(eye), up: point(up), center: point(centre), projection: { type: "orthographic" } };
}

function layout() {
  const axis = () => ({ visible: false, range: [-1, 1], showspikes: false }), zoom = fittingZoom();
  return {
    margin: { l: 0, r: 0, t: 0, b: 0 }, paper_bgcolor: "rgba(0,0,0,0)", showlegend: false,
    scene: {
      xaxis: axis(), yaxis: axis(), zaxis: axis(), aspectmode: "manual", aspectratio: { x: zoom, y: zoom, z: zoom },
      camera: cameraOf(data.camera), hovermode: false, dragmode: "orbit",
    },
  };
}

async function draw() {
  await Plotly.react(stage, traces(), stage.layout ?? layout(), { displayModeBar: false, responsive: true });
  drawScale();
  drawCaptions();
  document.body.dataset.drawn = Number(document.body.dataset.drawn ?? 0) + 1;
}

let pending;
function drawSoon() {
  clearTimeout(pending);
  pending = setTimeout(draw, 40);
}

function drawScale() {
  if (!data.microns) return;
  const perPixel = data.microns / pixelsPerUnit(), power = 10 ** Math.floor(Math.log10(150 * perPixel));
  const length = power * [5, 2, 1].find((step) => step * power <= 150 * perPixel);
  $("scale").hidden = false;
  $("scale").firstChild.textContent = length >= 1000 ? `${brief(length / 1000)} mm` : `${brief(length)} µm`;
  $("scale").lastChild.style.width = `${length / perPixel}px`;
}

const vector = (point) => [point.x, point.y, point.z];
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const unit = (a) => a.map((value) => value / Math.hypot(...a));

function cameraAxes() {
  const { eye, center, up } = stage.layout.scene.camera, middle = vector(center);
  const forward = unit(vector(eye).map((value, axis) => middle[axis] - value)), right = unit(cross(forward, vector(up)));
  return { middle, forward, right, down: cross(forward, right) };
}

/** Give the function from a point to its x and y on the stage, and its depth. */
function projection() {
  const { middle, forward, right, down } = cameraAxes(), scale = pixelsPerUnit(), half = stage.clientHeight / 2;
  const x = stage.clientWidth / 2 - dot(middle, right) * half, y = half - dot(middle, down) * half;
  return (point) => [x + dot(point, right) * scale, y + dot(point, down) * scale, dot(point, forward)];
}

/** Move the tissue by so many pixels, and enlarge it by a factor. */
function move(dx, dy, factor) {
  const { middle, forward, right, down } = cameraAxes(), half = stage.clientHeight / 2;
  const centre = middle.map((value, axis) => factor * value - (dx * right[axis] + dy * down[axis]) / half);
  const change = { "scene.camera": cameraOf({ forward, up: down.map((value) => -value) }, centre) };
  const zoom = factor * stage.layout.scene.aspectratio.x;
  Plotly.relayout(stage, factor === 1 ? change : { ...change, "scene.aspectratio": { x: zoom, y: zoom, z: zoom } });
}

/** Plotly only turns the tissue. Its own moving outruns the pointer, flinging the tissue out of sight, and has no pinch. */
function followPointers() {
  const held = new Map();
  const moves = (event) => data.flat || event.buttons & 2 || held.size > 1;
  const grip = () => {
    const [a, b = a] = held.values();
    return [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2, Math.hypot(a[0] - b[0], a[1] - b[1]) || 1];
  };
  for (const type of ["mousedown", "mousemove", "touchstart", "touchmove"]) {
    stage.addEventListener(type, (event) => moves(event) && event.stopPropagation(), true);
  }
  stage.addEventListener("pointerdown", (event) => held.set(event.pointerId, [event.clientX, event.clientY]));
  for (const type of ["pointerup", "pointercancel"]) window.addEventListener(type, (event) => held.delete(event.pointerId));
  window.addEventListener("pointermove", (event) => {
    if (!held.has(event.pointerId)) return;
    const before = grip();
    held.set(event.pointerId, [event.clientX, event.clientY]);
    const after = grip();
    if (moves(event)) move(after[0] - before[0], after[1] - before[1], after[2] / before[2]);
  });
}

/** Name the slices that lie side by side or are spread apart. */
function drawCaptions() {
  const project = projection();
  $("captions").replaceChildren(...data.captions.map(({ text, at, side }) => {
    const caption = element("span", side, text), [x, y] = project(at);
    Object.assign(caption.style, { left: `${x}px`, top: `${y}px` });
    return caption;
  }));
}

/** Find the foremost solid spot under a pixel of the stage. Plotly's own picking sees through the front spots. */
function spotAt(x, y) {
  const project = projection(), reach = Math.max(view.size / 2, 3);
  let found = null, nearest = Infinity;
  for (const row of view.rows) {
    const place = project([spots.xyz[0][row], spots.xyz[1][row], spots.xyz[2][row]]);
    const away = Math.hypot(place[0] - x, place[1] - y), depth = place[2] + 1e-6 * away;
    if (away <= reach && depth < nearest) [found, nearest] = [row, depth];
  }
  return found;
}

function hover({ clientX, clientY, buttons }) {
  const { left, top } = stage.getBoundingClientRect(), x = clientX - left, y = clientY - top;
  const row = buttons ? null : spotAt(x, y), tip = $("tip");
  tip.hidden = row === null;
  if (row === null) return;
  tip.textContent = describe(row);
  tip.style.left = `${Math.max(0, Math.min(x + 16, stage.clientWidth - tip.offsetWidth))}px`;
  tip.style.top = `${Math.min(y + 16, stage.clientHeight - tip.offsetHeight)}px`;
}

function describe(row) {
  const lines = [`${data.groups.title}: ${data.groups.names[spots.group[row]]}`];
  if (data.groups.title !== "Slice" && data.slices.length > 1) lines.push(`Slice: ${data.slices[spots.slice[row]]}`);
  if (view.series) {
    const { name, low, high } = view.series, level = view.values[row];
    lines.push(`${name}: ${level === 255 ? "≥ " : level ? "≈ " : low ? "≤ " : ""}${brief(low + ((high - low) * level) / 255)}`);
  }
  return lines.join("\n");
}

// The lists.

function listGroups() {
  const change = (hidden) => {
    view.hidden = new Set(hidden);
    $("groups").querySelectorAll(".row").forEach((row, i) => row.setAttribute("aria-pressed", !view.hidden.has(i)));
    drawSoon();
  };
  data.groups.names.forEach((name, group) => {
    const item = element("li", ""), row = element("button", "row"), dot = element("span", "dot");
    const only = element("button", "only", "only");
    dot.style.color = data.groups.colors[group];
    row.setAttribute("aria-pressed", !view.hidden.has(group));
    row.append(dot, element("span", "name", name), element("span", "note", count(data.groups.sizes[group])));
    row.onclick = () => change(view.hidden.has(group) ? [...view.hidden].filter((i) => i !== group) : [...view.hidden, group]);
    only.onclick = () => {
      $("cut").value = 0;
      change([...data.groups.names.keys()].filter((i) => i !== group));
    };
    item.append(row, only);
    $("groups").append(item);
  });
  $("show-all").onclick = () => change([]);
}

function matches() {
  const wanted = $("search").value.trim().toLowerCase();
  const found = data.genes.filter((gene) => `${gene.name} ${gene.id}`.toLowerCase().includes(wanted));
  const exact = (gene) => Number(gene.name.toLowerCase() === wanted);
  return found.sort((a, b) => exact(b) - exact(a));
}

function listGenes() {
  const found = matches();
  $("gene-count").textContent = found.length ? data.geneNote : `Not among the ${count(data.genes.length)} genes in this page`;
  $("genes").replaceChildren(...found.map((gene) => {
    const item = element("li", ""), row = element("button", "row"), dot = element("span", "dot");
    dot.style.color = data.groups.colors[gene.group] ?? "transparent";
    dot.title = gene.group >= 0 ? `Highest in ${data.groups.names[gene.group]}` : "";
    row.setAttribute("aria-pressed", gene === view.series);
    row.append(element("span", "note rank", gene.place), element("span", "name", gene.name), element("span", "note", gene.note), dot);
    row.onclick = () => show(gene);
    gene.row = row;
    item.append(row);
    return item;
  }));
}

async function listPatterns() {
  const colors = data.colormap.map((hex) => [...hex.slice(1).match(/../g).map((part) => parseInt(part, 16)), 255]);
  for (const pattern of data.patterns) {
    const levels = await unpack(pattern.picture, Uint8Array), side = Math.sqrt(levels.length);
    const item = element("li", ""), row = element("button", "row"), name = element("span", "name", pattern.name);
    const picture = Object.assign(element("canvas", ""), { width: side, height: side }), pixels = new ImageData(side, side);
    levels.forEach((level, i) => level && pixels.data.set(colors[level], 4 * i));
    picture.getContext("2d").putImageData(pixels, 0, 0);
    const more = pattern.size - pattern.genes.length;
    name.append(element("span", "note", pattern.genes.join(", ") + (more ? ` and ${count(more)} more` : "")));
    row.append(picture, name);
    row.onclick = () => show(pattern);
    pattern.row = row;
    item.append(row);
    $("patterns").append(item);
  }
}

/** Colour the tissue by a gene or a pattern, or with null by its groups. */
async function show(series) {
  const request = ++view.request, values = series && (await unpack(series.values, Uint8Array));
  if (request !== view.request) return;
  view.series?.row.setAttribute("aria-pressed", false);
  Object.assign(view, { series, values });
  const kind = !series ? "group" : series.picture ? "pattern" : "gene";
  $("tip").hidden = true;
  $("hint").hidden = Boolean(series);
  $("key").hidden = $("low-row").hidden = !series;
  for (const other of ["group", "gene", "pattern"]) {
    $(`${other}-pane`).hidden = other !== kind;
    $(`show-${other}s`).setAttribute("aria-pressed", other === kind);
  }
  if (series) {
    view.last[kind] = series;
    series.row.setAttribute("aria-pressed", true);
    $("key-title").textContent = series.name;
    $("key-label").textContent = series.label ?? data.valueLabel;
    $("key-low").textContent = (series.low ? "≤ " : "") + brief(series.low);
    $("key-high").textContent = `≥ ${brief(series.high)}`;
  }
  await draw();
}

async function start() {
  $("summary").textContent = data.summary;
  $("methods-text").textContent = data.methods;
  $("open-methods").onclick = () => $("methods").showModal();
  const [xyz, [group, slice]] = await Promise.all([
    unpackColumns(data.xyz, Float32Array), unpackColumns([data.groups.codes, data.sliceCodes], Int32Array),
  ]);
  const [front, back] = [Math.min, Math.max].map((pick) => xyz[1].reduce((a, b) => pick(a, b)));
  spots = { xyz, group, slice, front, back };
  leftOut = await unpackColumns(data.leftOut, Float32Array);
  meshes = await Promise.all(data.meshes.map(async (mesh) => {
    const [x, y, z] = await unpackColumns(mesh.xyz, Float32Array), [i, j, k] = await unpackColumns(mesh.faces, Int32Array);
    const lighting = { ambient: 0.55, diffuse: 0.6, specular: 0.25, roughness: 0.4, vertexnormalsepsilon: 1e-18, facenormalsepsilon: 1e-18 };
    return { group: mesh.group, trace: { type: "mesh3d", x, y, z, i, j, k, color: mesh.color, lighting, hoverinfo: "skip" } };
  }));

  $("show-groups").textContent = `${data.groups.title}s`;
  $("show-groups").onclick = () => show(null);
  $("show-genes").hidden = !data.genes.length;
  $("show-genes").onclick = () => show(view.last.gene ?? data.genes[0]).then(() => TOUCH || $("search").focus());
  $("show-patterns").hidden = !data.patterns.length;
  $("show-patterns").onclick = () => show(view.last.pattern ?? data.patterns[0]);
  $("search").oninput = listGenes;
  $("search").onkeydown = (event) => event.key === "Enter" && matches().length && show(matches()[0]);
  $("key-bar").style.background = `linear-gradient(to right, ${data.colormap.join(",")})`;
  $("cut").value = data.cut;
  $("cut-row").hidden = data.flat || Boolean(data.plane);
  $("plane-row").hidden = !data.plane;
  $("plane").value = data.plane?.position ?? 0;
  $("surface-row").hidden = !meshes.length;
  if (data.flat) $("hint").textContent = "Drag to move · scroll to zoom";
  for (const id of ["cut", "cutting", "plane", "low", "size", "ghost", "surfaces"]) $(id).oninput = drawSoon;
  for (const [name, camera] of Object.entries(data.flat ? { Fit: data.camera } : data.cameras)) {
    const button = element("button", "", name);
    button.onclick = () => Plotly.relayout(stage, { "scene.camera": cameraOf(camera), "scene.aspectratio": layout().scene.aspectratio });
    $("cameras").append(button);
  }
  listGroups();
  listGenes();
  await listPatterns();
  await show(data.genes[data.firstGene] ?? data.patterns[data.firstPattern] ?? null);

  // Plotly's markers keep their size on the screen, so they are resized to follow the zoom.
  const follow = () => {
    drawScale();
    drawCaptions();
    if (Math.abs(spotSize() / view.size - 1) > 0.03) drawSoon();
  };
  stage.on("plotly_relayout", follow);
  window.addEventListener("resize", follow);
  followPointers();
  // A finger cannot hover: a tap names the spot until the next touch.
  stage.onpointerleave = ({ pointerType }) => pointerType === "touch" || ($("tip").hidden = true);
  stage.onpointermove = stage.onpointerup = hover;
}

start().catch((error) => {
  $("hint").textContent = `This browser could not draw the tissue (${error.message}). Try a current Chrome, Edge, Firefox or Safari.`;
  throw error;
});
