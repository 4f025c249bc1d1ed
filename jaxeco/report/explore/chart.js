// Lines and points on a canvas. A plotting library's redraw would take most of the time that a slider has.

const MARGIN = { left: 68, right: 14, top: 10, bottom: 42 };

const label = (value) => {
  const short = Number(value.toPrecision(8));
  return short && (Math.abs(short) >= 1e6 || Math.abs(short) < 1e-3) ? short.toExponential() : String(short);
};

// Multiples of 1, 2 or 5 times a power of 10.
function roundValues(low, high, most, least = 0) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = Math.max(least, [1, 2, 5, 10].map((k) => k * power).find((size) => (high - low) / size <= most));
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

// An axis that holds these values between two pixels. What it cannot show is placed at NaN.
function axis(values, isLog, from, to, spacing) {
  const scaled = (value) => (value === null || (isLog && value <= 0) ? NaN : isLog ? Math.log10(value) : value);
  const shown = values.map(scaled).filter(Number.isFinite);
  let [low, high] = shown.length ? shown.reduce(([a, b], x) => [Math.min(a, x), Math.max(b, x)], [Infinity, -Infinity]) : [0, 1];
  const room = Math.max(0.04 * (high - low), 1e-5 * Math.abs(high)) || 1;
  [low, high] = [low - room, high + room];
  const most = Math.max(3, Math.abs(to - from) / spacing);
  const ticks = !isLog ? roundValues(low, high, most)
    : high - low > 2 ? roundValues(low, high, most, 1).map((power) => 10 ** power)
    : high - low > 0.8 ? roundValues(low - 1, high, 4, 1).flatMap((power) => [1, 3].map((k) => k * 10 ** power))
    : roundValues(10 ** low, 10 ** high, most);
  const place = (value) => from + ((to - from) * (scaled(value) - low)) / (high - low);
  return { place, ticks: ticks.filter((tick) => scaled(tick) >= low && scaled(tick) <= high) };
}

function drawMark(pen, { x, y, line, dashed, radius, fill, speck }, across, up) {
  const points = x.map((value, i) => [across.place(value), up.place(y[i])]);
  const isShown = ([left, top]) => Number.isFinite(left + top);
  if (speck) {
    pen.fillStyle = speck;
    points.filter(isShown).forEach(([left, top]) => pen.fillRect(left - 0.6, top - 0.6, 1.2, 1.2));
  }
  if (line) {
    Object.assign(pen, { strokeStyle: line, lineWidth: radius ? 0.6 : 1.6 }).setLineDash(dashed ? [5, 4] : []);
    pen.beginPath();
    points.forEach((point, i) => (i && isShown(points[i - 1]) ? pen.lineTo(...point) : pen.moveTo(...point)));
    pen.stroke();
  }
  Object.assign(pen, { strokeStyle: line ?? "black", fillStyle: fill, lineWidth: 1 }).setLineDash([]);
  for (const point of radius ? points.filter(isShown) : []) {
    pen.beginPath();
    pen.arc(...point, radius, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  }
}

// Each mark has x and y, and a line's colour, or a radius and a fill, or both; or the colour of specks.
export function chart(canvas, marks, { xName, yName, xLog = false, yLog = false }) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  canvas.ariaLabel = `${yName} against ${xName}`;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const across = axis(marks.flatMap(({ x }) => x), xLog, left, right, 60);
  const up = axis(marks.flatMap(({ y }) => y), yLog, bottom, top, 30);
  const write = (text, x, y, textAlign) => {
    Object.assign(pen, { font: "12px system-ui", fillStyle: "#333", textAlign, textBaseline: "middle" });
    pen.fillText(text, x, y);
  };
  pen.fillStyle = "#e8e8e8";
  across.ticks.forEach((tick) => pen.fillRect(across.place(tick), top, 1, bottom - top));
  up.ticks.forEach((tick) => pen.fillRect(left, up.place(tick), right - left, 1));
  across.ticks.forEach((tick) => write(label(tick), across.place(tick), bottom + 11, "center"));
  up.ticks.forEach((tick) => write(label(tick), left - 5, up.place(tick), "right"));
  write(xName, (left + right) / 2, bottom + 28, "center");
  marks.forEach((mark) => drawMark(pen, mark, across, up));
  pen.rotate(-Math.PI / 2);
  write(yName, -(top + bottom) / 2, 8, "center");
}
