// Draws what data.py collects. Labels only ever become text nodes.
// Mid-tones, which show on light and dark pages alike.
const [BLUE, ORANGE, GREEN, PINK] = ["#2b8fd6", "#e07b12", "#12a77c", "#cc79a7"];
const COLORS = [BLUE, ORANGE, GREEN, PINK];
const [HEIGHT, TOP, BOTTOM, LETTER, LINE] = [240, 10, 202, 7, 13];
// A drawing's unit is a pixel, so that its text keeps its size. Each panel sets these.
let [WIDTH, LEFT, RIGHT] = [440, 62, 426];

function add(parent, tag, attributes = {}, text = "") {
  const node = document.createElementNS(parent.namespaceURI, tag);
  for (const name in attributes) node.setAttribute(name, attributes[name]);
  node.textContent = text;
  return parent.appendChild(node);
}
const write = (svg, x, y, text, anchor = "middle", more = {}) =>
  add(svg, "text", {x, y, "text-anchor": anchor, dy: ".35em", ...more}, text);
const upright = (x, y) => ({transform: `rotate(-90 ${x} ${y})`});
const spelt = v => v && (Math.abs(v) < 1e-3 || Math.abs(v) >= 1e5)
  ? (+v.toPrecision(6)).toExponential() : String(+v.toPrecision(6));
const short = text => text.length > 16 ? `${text.slice(0, 8)}…${text.slice(-7)}` : text;
const extent = values =>
  values.reduce(([a, b], v) => [Math.min(a, v), Math.max(b, v)], [Infinity, -Infinity]);

function scale([low, high], from, to, {log = false, pad = 0, whole = false} = {}) {
  const f = log ? Math.log10 : v => v;
  let [a, b] = [f(low), f(high)];
  const room = b - a > 1e-5 * Math.abs(b) ? pad * (b - a) : 0.1 * Math.abs(b) || 1;
  [a, b] = [a - room, b + room];
  const rough = Math.max((b - a) / 6, log || whole ? 1 : 0);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const gap = unit * [1, 2, 5, 10].find(k => k * unit >= rough);
  const at = v => +(from + (to - from) * (f(v) - a) / (b - a)).toFixed(2);
  const ticks = [], multiples = b - a < 2.5 ? [1, 2, 5] : [1];
  for (let k = Math.floor(a / gap); k * gap <= b; k++) {
    ticks.push(...(log ? multiples.map(m => m * 10 ** (k * gap)) : [k * gap]));
  }
  at.ticks = ticks.filter(v => a <= f(v) && f(v) <= b);
  return at;
}

function axes(svg, x, y, across, up = "") {
  for (const v of x.ticks) {
    add(svg, "path", {class: "grid", d: `M${x(v)} ${TOP}V${BOTTOM}`});
    write(svg, x(v), BOTTOM + 11, spelt(v), "middle", {class: "x"});
  }
  for (const v of y.ticks) {
    add(svg, "path", {class: "grid", d: `M${LEFT} ${y(v)}H${RIGHT}`});
    write(svg, LEFT - 5, y(v), spelt(v), "end", {class: "y"});
  }
  add(svg, "path", {class: "rule", d: `M${LEFT} ${TOP}V${BOTTOM}H${RIGHT}`});
  write(svg, (LEFT + RIGHT) / 2, HEIGHT - 9, across);
  write(svg, 6, (TOP + BOTTOM) / 2, up, "middle", up.length > 1 ? upright(6, (TOP + BOTTOM) / 2) : {});
}

class Panel {
  constructor(figure, note = "") {
    [this.svg, this.legend] = [figure.querySelector("svg"), figure.querySelector(".legend")];
    WIDTH = Math.round(figure.clientWidth) || 440;
    [LEFT, RIGHT] = [62, WIDTH - 14];
    this.svg.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
    this.svg.replaceChildren();
    this.legend.replaceChildren();
    figure.querySelector("small")?.replaceChildren(note);
  }
  key(text, color) {
    const entry = add(this.legend, "span");
    if (color) add(entry, "i", {style: `background: ${color}`});
    entry.append(text);
  }
  unstable() {
    write(this.svg, WIDTH / 2, HEIGHT / 2, "The closed loop is unstable.");
  }
  lowerBound(y, value) {
    if (!(value > 0 && y(value) >= TOP && y(value) <= BOTTOM)) return;
    add(this.svg, "path", {class: "rule", "stroke-dasharray": "3 3", d: `M${LEFT} ${y(value)}H${RIGHT}`});
    this.key(`┄ lower bound ${spelt(value)}`);
  }
  // All points share a vertical scale, unless that would flatten this one's curves.
  curves(own, all, names, across, log) {
    const [least, most] = extent([0, ...own.flatMap(c => c.y)]), reach = 4 * Math.max(most, -least);
    const [low, high] = extent([0, ...all.flatMap(c => c.y)]);
    const x = scale(extent(all.flatMap(c => c.x)), LEFT, RIGHT, {log});
    const y = scale([Math.max(low, -reach), Math.min(high, reach)], BOTTOM, TOP, {pad: 0.04});
    axes(this.svg, x, y, across);
    own.forEach((curve, k) => {
      const d = "M" + curve.x.map((v, i) => `${x(v)} ${y(curve.y[i])}`).join("L");
      // Each goes under those before it, which matter more.
      this.svg.insertBefore(add(this.svg, "path", {class: "curve", stroke: COLORS[k], d}), this.svg.querySelector(".curve"));
      this.key(names[k], COLORS[k]);
    });
    return y;
  }
}

function drawFront(figure, {points, noun, objective: [name, lowerBound]}, point, choose) {
  const panel = new Panel(figure), stable = points.filter(p => p.gamma !== null);
  if (!stable.length) return panel.unstable();
  const fitted = (values, from, to, whole) => {
    const [low, high] = extent(values);
    return scale([low, high], from, to, {log: low > 0 && high > 30 * low, pad: 0.06, whole});
  };
  const gammas = stable.map(p => p.gamma), near = lowerBound > Math.min(...gammas) / 3 ? [lowerBound] : [];
  const x = fitted(stable.map(p => p.links), LEFT, RIGHT, true);
  const y = fitted([...gammas, ...near], BOTTOM, TOP);
  axes(panel.svg, x, y, noun, name);
  // Steps, since no design is known between two points.
  const best = stable.filter(p => !p.dominated).sort((p, q) => p.links - q.links);
  const d = best.map((p, k) => `${k ? "H" : "M"}${x(p.links)}${k ? "V" : " "}${y(p.gamma)}`).join("");
  add(panel.svg, "path", {class: "curve", stroke: BLUE, d});
  for (const p of stable) {
    add(panel.svg, "circle", {cx: x(p.links), cy: y(p.gamma), r: 6, fill: p.dominated ? "transparent" : BLUE});
  }
  // A tap anywhere chooses the nearest dot, so no finger can miss.
  panel.svg.onclick = event => {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(panel.svg.getScreenCTM().inverse());
    const distance = p => Math.hypot(x(p.links) - at.x, y(p.gamma) - at.y);
    choose(stable.reduce((p, q) => distance(q) < distance(p) ? q : p));
  };
  if (point.gamma !== null) {
    const style = {r: 9, fill: ORANGE, style: "stroke: none"};
    add(panel.svg, "circle", {cx: x(point.links), cy: y(point.gamma), ...style});
  }
  panel.key("best found", BLUE);
  if (best.length < stable.length) panel.key("○ dominated");
  panel.lowerBound(y, lowerBound);
}

function drawPattern(figure, {controls, measurements, block, borders}, {pattern}) {
  const [down, across] = block, pooled = down * across > 1;
  const note = pooled ? `; a cell is the largest of ${down} × ${across}` : "";
  const panel = new Panel(figure, (pattern.meaning || "K in u = +K y") + note), {svg} = panel;
  const [rows, columns] = [controls.length / down, measurements.length / across].map(Math.ceil);
  const room = labels => LETTER * extent(labels.map(label => short(label).length))[1] + 8;
  LEFT = Math.max(LEFT, room(controls));
  const w = (RIGHT - LEFT) / columns, stands = room(measurements) > w;
  const h = Math.max((BOTTOM - TOP) / rows, rows <= 40 ? LINE : 0), foot = TOP + rows * h;
  const height = foot + (stands ? room(measurements) : 16) + 22;
  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${height}`);
  const line = ([a, b, c, d]) => `M${LEFT + a * w} ${TOP + b * h}L${LEFT + c * w} ${TOP + d * h}`;
  const span = (labels, k, size) => labels[k * size] +
    (size > 1 ? ` to ${labels[Math.min((k + 1) * size, labels.length) - 1]}` : "");
  const largest = extent(pattern.values.map(Math.abs))[1];
  let place = 0;
  pattern.values.forEach((value, k) => {
    place += pattern.gaps[k];
    const [i, j] = [Math.floor(place / columns), place % columns];
    const [x, y, fill] = [LEFT + j * w, TOP + i * h, value < 0 ? BLUE : ORANGE];
    const opacity = 0.2 + 0.7 * Math.sqrt(Math.abs(value) / largest);
    const cell = add(svg, "rect", {x, y, width: w, height: h, fill, "fill-opacity": opacity});
    add(cell, "title", {}, `${span(controls, i, down)} ← ${span(measurements, j, across)}: ${spelt(value)}`);
    if (w > 56 && h > 14) write(svg, x + w / 2, y + h / 2, spelt(value), "middle", {"pointer-events": "none"});
  });
  const ruled = Math.min(w, h) > 6;
  for (let i = 0; i < rows; i++) {
    if (i && ruled) add(svg, "path", {class: "grid", d: line([0, i, columns, i])});
    if (i % Math.ceil(LINE / h) === 0) write(svg, LEFT - 4, TOP + (i + 0.5) * h, short(controls[i * down]), "end");
  }
  for (let j = 0; j < columns; j++) {
    if (j && ruled) add(svg, "path", {class: "grid", d: line([j, 0, j, rows])});
    const x = LEFT + (j + 0.5) * w, label = short(measurements[j * across]);
    if (!stands) write(svg, x, foot + 11, label);
    else if (j % Math.ceil((LINE - 2) / w) === 0) write(svg, x, foot + 4, label, "end", upright(x, foot + 4));
  }
  add(svg, "path", {class: "rule", d: `M${LEFT} ${TOP}V${foot}H${RIGHT}V${TOP}Z` + borders.map(line).join("")});
  write(svg, (LEFT + RIGHT) / 2, height - 9, "measurement y");
  if (!pattern.values.length) return panel.key("no links");
  panel.key("negative", BLUE);
  panel.key("positive", ORANGE);
  panel.key(`strongest ${spelt(largest)}`);
}

function drawSigma(figure, {points, units, lowerBound}, {sigma: {curves, note}}) {
  const panel = new Panel(figure, note || "from d to z");
  if (!curves.length) return panel.unstable();
  const all = points.flatMap(p => p.sigma.curves);
  panel.lowerBound(panel.curves(curves, all, curves.map(c => c.name), `frequency [${units[0]}]`, true), lowerBound);
}

function drawStep(figure, {points, units, signals, stepNote}, {step}) {
  const panel = new Panel(figure, stepNote), kind = figure.querySelector(":checked").value;
  if (!step) return panel.unstable();
  const all = points.flatMap(p => p.step?.[kind] ?? []), {names, count} = signals[kind];
  panel.curves(step[kind], all, names, `time [${units[1]}]`, false);
  if (count > names.length) panel.key(`(the largest of ${count})`);
}

function drawTables(section, {tables}) {
  section.replaceChildren();
  for (const rows of tables) {
    const table = add(section, "table");
    rows.forEach((cells, k) => {
      const row = add(table, "tr");
      for (const cell of cells) add(row, k ? "td" : "th", {}, cell);
    });
  }
}

// Storage may be forbidden, as in a sandboxed notebook, and then the choice is not kept.
function remembered(key, value) {
  try {
    return value === undefined ? sessionStorage.getItem(key) : sessionStorage.setItem(key, value);
  } catch {
    return null;
  }
}

if (!customElements.get(TAG)) customElements.define(TAG, class extends HTMLElement {
  connectedCallback() {
    if (this.shadowRoot) return;
    const data = JSON.parse(this.dataset.sweep), root = this.attachShadow({mode: "open"});
    root.innerHTML = TEMPLATE;
    const find = selector => root.querySelector(selector), slider = find("#slider");
    const place = [...document.querySelectorAll(TAG)].indexOf(this);
    const key = `${TAG} ${place} ${JSON.stringify(data.points.map(p => p.figures))}`;
    const choose = point => {
      show(point);
      slider.focus({preventScroll: true});
    };
    const show = point => {
      remembered(key, slider.value = data.points.indexOf(point));
      slider.setAttribute("aria-valuetext", point.figures.slice(0, 3).map(f => f.join(" ")).join(", "));
      find("#place").textContent = `sweep[${point.index}]`;
      find("dl").replaceChildren();
      for (const [name, value] of point.figures) {
        const pair = add(find("dl"), "div");
        add(pair, "dt", {}, name);
        add(pair, "dd", {}, value);
      }
      drawFront(find("#front"), data, point, choose);
      drawPattern(find("#pattern"), data, point);
      drawSigma(find("#sigma"), data, point);
      drawStep(find("#step"), data, point);
      drawTables(find("section"), point);
    };
    find("h2").textContent = data.title;
    Object.assign(slider, {max: data.points.length - 1, disabled: data.points.length < 2});
    root.addEventListener("input", () => show(data.points[slider.value]));
    // A notebook would move to another cell.
    root.addEventListener("keydown", event => event.key.startsWith("Arrow") && event.stopPropagation());
    show(data.points[remembered(key)] ?? data.points.at(-1));
    let width = this.clientWidth;
    new ResizeObserver(() => {
      if (width === this.clientWidth) return;
      width = this.clientWidth;
      requestAnimationFrame(() => show(data.points[slider.value]));
    }).observe(this);
  }
});
