// Three linked planes through a scan's maps. reports/viewer.py packs the data.

const PLANES = [
  { name: "Axial", across: 0, up: 1, through: 2, letters: "LRAP" },
  { name: "Coronal", across: 0, up: 2, through: 1, letters: "LRSI" },
  { name: "Sagittal", across: 1, up: 2, through: 0, letters: "PASI" },
];
// A step across, up and through the plane.
const MOVES = {
  ArrowLeft: [-1, 0, 0], ArrowRight: [1, 0, 0], ArrowDown: [0, -1, 0], ArrowUp: [0, 1, 0],
  PageDown: [0, 0, -1], PageUp: [0, 0, 1], "-": [0, 0, -1], "+": [0, 0, 1],
};
const NO_ESTIMATE = [150, 150, 150], BACKGROUND = [0, 0, 0];

async function unpacked(text, width = 4) {
  const packed = new Blob([Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0))]);
  const stream = packed.stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const codes = new Uint32Array(bytes.length / width);
  for (let plane = 0; plane < width; plane++) {
    for (let i = 0; i < codes.length; i++) codes[i] |= bytes[plane * codes.length + i] << (8 * plane);
  }
  return codes;
}

function decoded(code, decimals) {
  if (code === 0) return NaN;
  return (code % 2 ? (code - 1) / 2 : -code / 2) / 10 ** decimals;
}

function transformed(matrix, voxel) {
  return matrix.map((row) => row[3] + voxel.reduce((sum, index, i) => sum + row[i] * index, 0));
}

/** The images, which are unpacked when they are first shown. */
class Scan {
  static async load(data) {
    const scan = Object.assign(new Scan(), data, { mask: await unpacked(data.mask, 1) });
    for (const atlas of scan.atlases) atlas.labels = scan.unmasked(await unpacked(atlas.data));
    return scan;
  }

  unmasked(inside) {
    const whole = new inside.constructor(this.mask.length);
    for (let i = 0, next = 0; i < whole.length; i++) if (this.mask[i]) whole[i] = inside[next++];
    return whole;
  }

  async withValues(map) {
    if (!map.values) {
      const values = Float64Array.from(await unpacked(map.data), (c) => decoded(c, map.decimals));
      map.values = map.isUnmasked ? values : this.unmasked(values);
    }
    return map;
  }

  index([x, y, z]) {
    return x + this.shape[0] * (y + this.shape[1] * z);
  }

  within(voxel) {
    return voxel.map((index, axis) => clamp(index, 0, this.shape[axis] - 1));
  }
}

/** One plane: its picture, its slider, and what mouse, keys and fingers do there. */
class Plane {
  constructor(viewer, axes) {
    Object.assign(this, axes, { viewer, scan: viewer.scan });
    const { shape } = this.scan;
    [this.columns, this.rows] = [shape[this.across], shape[this.up]];
    this.canvas = element("canvas", {
      tabindex: 0, role: "application", "aria-label": `${this.name} plane`,
      onpointerdown: (event) => this.press(event),
      onpointermove: (event) => this.point(event),
      onpointerleave: () => viewer.tell(viewer.cursor),
      onkeydown: (event) => this.type(event),
      onwheel: (event) => this.scroll(event),
    });
    this.slider = element("input", {
      type: "range", max: shape[this.through] - 1, "aria-label": `${this.name} slice`,
      oninput: () => this.step([0, 0, this.slider.valueAsNumber - viewer.cursor[this.through]]),
    });
    this.node = element("div", { class: "plane" }, this.canvas, this.slider);
  }

  press(event) {
    this.canvas.setPointerCapture(event.pointerId);
    this.canvas.focus({ preventScroll: true });
    this.viewer.moveTo(this.under(event));
  }

  point(event) {
    if (this.canvas.hasPointerCapture(event.pointerId)) this.viewer.moveTo(this.under(event));
    else this.viewer.tell(this.under(event));
  }

  type(event) {
    if (!MOVES[event.key] || hasModifier(event)) return;
    event.preventDefault();
    this.step(MOVES[event.key]);
  }

  /** Only a plane that was clicked takes the wheel, so that the page can be scrolled past it. */
  scroll(event) {
    if (document.activeElement !== this.canvas || hasModifier(event)) return;
    event.preventDefault();
    this.step([0, 0, -Math.sign(event.deltaY)]);
  }

  step(steps) {
    const voxel = [...this.viewer.cursor];
    [this.across, this.up, this.through].forEach((axis, i) => (voxel[axis] += steps[i]));
    this.viewer.moveTo(voxel);
  }

  /** The picture's corner and a voxel's size, in CSS pixels. All planes have one scale. */
  get layout() {
    const { shape, spacing } = this.scan, side = this.canvas.clientWidth;
    const scale = side / Math.max(...shape.map((count, axis) => count * spacing[axis]));
    const width = scale * spacing[this.across], height = scale * spacing[this.up];
    const left = (side - width * this.columns) / 2, top = (side - height * this.rows) / 2;
    return { side, left, top, width, height };
  }

  voxel(column, row) {
    const voxel = [...this.viewer.cursor];
    [voxel[this.across], voxel[this.up]] = [column, this.rows - 1 - row];
    return voxel;
  }

  under(event) {
    const box = this.canvas.getBoundingClientRect(), { left, top, width, height } = this.layout;
    const column = Math.floor((event.clientX - box.left - left) / width);
    return this.scan.within(this.voxel(column, Math.floor((event.clientY - box.top - top) / height)));
  }

  draw() {
    const { viewer, columns, rows } = this, { side, left, top, width, height } = this.layout;
    const context = contextOf(this.canvas, side), picture = new ImageData(columns, rows);
    const indices = Int32Array.from({ length: columns * rows }, (_, i) =>
      this.scan.index(this.voxel(i % columns, Math.floor(i / columns))));
    indices.forEach((index, i) => picture.data.set([...viewer.colourAt(index), 255], 4 * i));
    const pixels = element("canvas", { width: columns, height: rows });
    pixels.getContext("2d").putImageData(picture, 0, 0);
    context.imageSmoothingEnabled = false;
    context.drawImage(pixels, left, top, width * columns, height * rows);
    for (const [labels, colour] of viewer.outlines) this.outline(context, indices, labels, colour);
    this.mark(context);
    this.slider.value = viewer.cursor[this.through];
  }

  outline(context, indices, labels, colour) {
    const { columns, rows } = this, { left, top, width, height } = this.layout;
    const at = (column, row) =>
      column < 0 || row < 0 || column >= columns || row >= rows ? 0 : labels[indices[row * columns + column]];
    context.fillStyle = colour;
    for (let row = 0; row <= rows; row++) {
      for (let column = 0; column <= columns; column++) {
        const x = left + column * width - 0.5, y = top + row * height - 0.5;
        if (at(column, row) !== at(column - 1, row)) context.fillRect(x, y, 1, height + 1);
        if (at(column, row) !== at(column, row - 1)) context.fillRect(x, y, width + 1, 1);
      }
    }
  }

  /** The crosshair, which leaves its own voxel free, and the sides' letters. */
  mark(context) {
    const { side, left, top, width, height } = this.layout, { cursor } = this.viewer;
    const x = left + (cursor[this.across] + 0.5) * width;
    const y = top + (this.rows - cursor[this.up] - 0.5) * height, gap = 3 + width / 2;
    context.fillStyle = "#ffffff99";
    for (const [start, length] of [[-gap, -side], [gap, side]]) {
      context.fillRect(x + start, y - 0.5, length, 1);
      context.fillRect(x - 0.5, y + start, 1, length);
    }
    context.fillStyle = "#fff";
    const places = [[3, side / 2], [side - 11, side / 2], [side / 2, 13], [side / 2, side - 4]];
    places.forEach((place, i) => context.fillText(this.letters[i], ...place));
  }
}

class Viewer {
  constructor(root, scan) {
    this.scan = scan;
    this.cursor = scan.shape.map((count) => Math.floor(count / 2));
    this.planes = PLANES.map((axes) => new Plane(this, axes));
    const draw = () => this.draw();
    this.maps = choice(scan.maps.map((map) => [map.name, map.label]), () => this.show());
    this.atlases = choice([["", "none"], ...scan.atlases.map(({ name }) => [name, name])], draw);
    this.showsMask = element("input", { type: "checkbox", onchange: draw });
    this.limits = [0, 1].map(() => element("input", { type: "number", step: "any", oninput: draw }));
    this.bar = element("div", { class: "scale" });
    this.readout = element("output", { class: "readout" });
    root.append(
      element("div", { class: "controls" },
        labelled("Map", this.maps), labelled("From", this.limits[0]), labelled("To", this.limits[1]),
        element("button", { onclick: () => this.show() }, "Reset"),
        labelled("Atlas outlines", this.atlases), labelled("Mask outline", this.showsMask)),
      element("div", { class: "planes" }, ...this.planes.map((plane) => plane.node)),
      this.bar, this.readout, element("p", { class: "quiet" }, this.help));
    onWidthChange(root, draw);
  }

  get help() {
    const { strides, leftOut } = this.scan;
    let text = "Click, tap or drag to move the cursor. Then the arrow keys move it, and Page Up, " +
      "Page Down or the wheel change the slice. Planes follow the image's own axes. " +
      "Grey: no estimate, or a map of tissue in a voxel that is nearly all fluid.";
    if (Math.max(...strides) > 1) text += ` To keep the page small, one voxel in ${strides.join(" × ")} is shown.`;
    if (leftOut) text += ` ${leftOut} further maps are only among the figures below.`;
    return text;
  }

  get outlines() {
    const atlas = this.scan.atlases.find(({ name }) => name === this.atlases.value), outlines = [];
    if (atlas) outlines.push([atlas.labels, "#ffffff"]);
    if (this.showsMask.checked) outlines.push([this.scan.mask, "#ff4646"]);
    return outlines;
  }

  /** The chosen map, in its usual window. */
  async show() {
    const map = await this.scan.withValues(this.scan.maps[this.maps.selectedIndex]);
    if (map.name !== this.maps.value) return;
    this.map = map;
    this.limits.forEach((input, i) => (input.value = map.window[i]));
    this.draw();
  }

  moveTo(voxel) {
    this.cursor = this.scan.within(voxel);
    this.draw();
  }

  colourAt(index) {
    const value = this.map.values[index], [low, high] = this.window;
    if (!this.scan.mask[index] && !this.map.isUnmasked) return BACKGROUND;
    if (Number.isNaN(value)) return NO_ESTIMATE;
    const colours = this.scan.palettes[this.map.palette];
    return colours[Math.round((colours.length - 1) * clamp((value - low) / (high - low) || 0, 0, 1))];
  }

  draw() {
    if (!this.map) return;
    const { map } = this, stops = this.scan.palettes[map.palette].filter((_, i) => i % 23 === 0);
    this.window = this.limits.map((input, i) => (input.value === "" ? map.window[i] : +input.value));
    const gradient = element("i");
    gradient.style.background = `linear-gradient(to right, ${stops.map((rgb) => `rgb(${rgb})`)})`;
    this.bar.replaceChildren(`${this.window[0]}`, gradient, `${this.window[1]} ${map.unit}`);
    this.maps.title = map.description;
    this.planes.forEach((plane) => plane.draw());
    this.tell(this.cursor);
  }

  tell(voxel) {
    if (!this.map) return;
    const { scan, map } = this, index = scan.index(voxel), value = map.values[index];
    let text = `${value.toFixed(Math.max(map.decimals, 0))} ${map.unit}`;
    if (Number.isNaN(value)) text = "no estimate";
    if (!scan.mask[index] && !map.isUnmasked) text = "outside the mask";
    const fact = (name, title, own) => element("span", {}, `${title} `, element("b", { class: name }, own));
    const regions = scan.atlases.filter(({ labels }) => labels[index]).map(({ name, names, labels }) =>
      fact("region", `${name}:`, names[labels[index]] ?? `${labels[index]}`));
    this.readout.replaceChildren(
      fact("value", map.label, text),
      fact("voxel", "Voxel", transformed(scan.toFile, voxel).map(Math.round).join(", ")),
      fact("world", "RAS", `${transformed(scan.toWorld, voxel).map((mm) => mm.toFixed(1)).join(", ")} mm`),
      ...regions);
  }
}

widgets.viewer = async (root, data) => {
  if (data.maps.length) await new Viewer(root, await Scan.load(data)).show();
};
