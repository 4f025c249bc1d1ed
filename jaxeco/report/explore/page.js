// Sends the sliders' numbers to the server, and draws its answers.

import { chart } from "./chart.js";

const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"];
const FILLS = { stable: "black", neutral: "#aaa", unstable: "white" };
const NOTCHES = 1000;

const byId = (id) => document.getElementById(id);
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
const rounded = (value) => Number(value.toPrecision(4));

const scene = await (await fetch("outline")).json();
// The tab keeps the page's state through a reload. The address holds a token, so it is this server's alone.
const remembered = JSON.parse(storage((kept) => kept.getItem(location.pathname)) ?? "{}");
const numbers = remembered.numbers ?? scene.sliders.map((slider) => slider.value);
const answers = { run: {}, equilibria: {} };

// A browser may be set to refuse storage.
function storage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

function remember() {
  const axes = ["across", "up"].map((id) => byId(id).selectedIndex);
  storage((kept) => kept.setItem(location.pathname, JSON.stringify({ numbers, axes, log: byId("log").checked })));
}

function say(id, lines, className) {
  byId(id).replaceChildren(...lines.map((textContent) => make("p", { textContent, className })));
}

function notchOf({ low, high, is_log }, value) {
  return NOTCHES * (is_log ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low));
}

function valueAt({ low, high, is_log, step }, notch) {
  const share = notch / NOTCHES;
  const value = is_log ? low * (high / low) ** share : low + share * (high - low);
  const isNarrow = high - low < 0.1 * Math.abs(high);
  return Math.min(high, Math.max(low, step ? step * Math.round(value / step) : isNarrow ? value : rounded(value)));
}

function addSlider(slider, i) {
  const range = make("input", { type: "range", min: 0, max: NOTCHES, ariaLabel: slider.name });
  const box = make("input", { type: "number", step: slider.step || "any", ariaLabel: `value of ${slider.name}` });
  const set = (value) => {
    numbers[i] = value;
    box.value = Number(value.toPrecision(7));
    range.value = notchOf(slider, Math.max(value, slider.low));
  };
  range.oninput = () => {
    box.value = numbers[i] = valueAt(slider, range.valueAsNumber);
    update();
  };
  box.onchange = () => {
    set(Number.isFinite(box.valueAsNumber) ? box.valueAsNumber : numbers[i]);
    update();
  };
  const row = make("div", { className: "slider" });
  row.append(make("span", { textContent: slider.name }), box, range, make("small", { textContent: slider.meaning }));
  byId("sliders").append(row);
  set(numbers[i]);
  return () => set(slider.value);
}

const hasPhase = scene.species.length > 1;
const panels = scene.species.map(() => byId("series").appendChild(make("canvas", { role: "img" })));
const path = (x = [], y = [], line) =>
  answers.run.isScattered ? { x, y, speck: line } : { x, y, line, fill: line, radius: scene.isMap ? 1.5 : 0 };
const dots = (x, y) => (x && y ? [{ x, y, radius: 2, fill: "black" }] : []);

// One species has no phase portrait, so its equilibria are drawn across the run.
function levels(times) {
  const points = hasPhase || !times ? [] : (answers.equilibria.points ?? []);
  return points
    .filter(({ values }) => values[0].length === 1)
    .map(({ values: [[level]], stability }) => ({
      x: [times[0], times.at(-1)],
      y: [level, level],
      line: "grey",
      dashed: stability !== "stable",
    }));
}

function drawSeries() {
  const { times, values = [] } = answers.run;
  scene.species.forEach((yName, i) => {
    const run = path(times, values[i], COLOURS[i % COLOURS.length]);
    const marks = [...levels(times), run, ...dots(scene.censusTimes, scene.counts[i])];
    chart(panels[i], marks, { xName: scene.timeName, yName, yLog: byId("log").checked });
  });
}

function drawPhase() {
  const [x, y] = ["across", "up"].map((id) => byId(id).selectedIndex);
  const { values = [] } = answers.run;
  const steady = (answers.equilibria.points ?? []).map(({ values, stability }) => ({
    x: values[x],
    y: values[y],
    // An annual cycle is a loop, unless it stays in one place.
    ...(values[x].some((value) => value !== values[x][0]) || values[y].some((value) => value !== values[y][0])
      ? { line: "black", dashed: stability !== "stable" }
      : { radius: 5, fill: FILLS[stability] }),
    isStable: stability === "stable",
  }));
  steady.sort((one, other) => one.isStable - other.isStable);
  const marks = [path(values[x], values[y], COLOURS[0]), ...dots(scene.counts[x], scene.counts[y]), ...steady];
  const isLog = byId("log").checked;
  chart(byId("phase"), marks, { xName: scene.species[x], yName: scene.species[y], xLog: isLog, yLog: isLog });
}

const drawPortrait = hasPhase ? drawPhase : drawSeries;

function drawAll() {
  drawSeries();
  if (hasPhase) drawPhase();
}

async function ask(question, body) {
  try {
    const response = await fetch(question, { method: "POST", body });
    return response.ok ? await response.json() : { warnings: [`The server refused: ${await response.text()}`] };
  } catch {
    return { warnings: ["jaxeco explore has stopped. Start it again, and open its new address."] };
  }
}

// Asks about the latest numbers until the answer is to those, with one request under way at a time.
function follower(question, element, show) {
  let asked, busy;
  async function catchUp() {
    element.classList.add("stale");
    while (asked !== JSON.stringify(numbers)) {
      asked = JSON.stringify(numbers);
      answers[question] = await ask(question, asked);
      say(`${question}-warnings`, answers[question].warnings, "warning");
      show();
    }
    element.classList.remove("stale");
  }
  return () => (busy ??= catchUp().finally(() => (busy = undefined)));
}

// A search for annual cycles can take seconds, so the run does not wait for the equilibria.
const followers = [
  follower("run", byId("plots"), drawAll),
  follower("equilibria", byId("equilibria"), () => {
    byId("equilibria").innerHTML = answers.equilibria.table ?? "";
    drawPortrait();
  }),
];

async function update() {
  const settings = scene.options.map((option, i) => option.replace(/0(?=["']?$)/, numbers[i]));
  byId("settings").textContent = [scene.held, ...settings].join(" ").trim();
  remember();
  await Promise.all(followers.map((follow) => follow()));
  document.dispatchEvent(new Event("drawn"));
}

document.title = `${scene.name}: jaxeco explore`;
byId("name").textContent = scene.name;
byId("equations").innerHTML = scene.equations;
byId("portrait").hidden = !hasPhase;
say("warnings", scene.warnings, "warning");
say("notes", scene.notes, "");
["across", "up"].forEach((id, i) => {
  byId(id).append(...scene.species.map((name) => new Option(name)));
  byId(id).selectedIndex = remembered.axes?.[i] ?? i;
  byId(id).onchange = drawPhase;
});
const resets = scene.sliders.map(addSlider);
byId("reset").onclick = () => {
  resets.forEach((reset) => reset());
  update();
};
byId("log").checked = remembered.log ?? false;
document.addEventListener("change", remember);
byId("log").onchange = window.onresize = drawAll;
update();
