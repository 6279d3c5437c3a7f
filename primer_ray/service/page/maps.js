// ColorBrewer's YlGnBu after white: ordered in lightness, so it reads with any colour vision.
const COLOURS = ["#ffffff", "#edf8b1", "#c7e9b4", "#7fcdbb", "#41b6c4", "#1d91c0", "#225ea8", "#0c2c84"];
const AMOUNTS = [0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000];
export const PROBABILITY_EDGES = [0, 0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9];

/** The lower edge of each colour, in round amounts that end just below the wettest value. */
export function rainEdges(wettest) {
  const count = COLOURS.length - 1;
  const stop = Math.max(count, AMOUNTS.filter((amount) => amount < wettest).length);
  return [0, ...AMOUNTS.slice(stop - count, stop)];
}

export function element(tag, text = "") {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function draw(field, edges, { lat, lon }) {
  const canvas = Object.assign(element("canvas"), { width: lon.length, height: lat.length });
  const middle = ((lat[0] + lat.at(-1)) / 2) * (Math.PI / 180);
  canvas.style.aspectRatio = (lon.length * Math.cos(middle)) / lat.length;
  const context = canvas.getContext("2d");
  field.forEach((row, north) =>
    row.forEach((value, east) => {
      if (value === null) return;
      context.fillStyle = COLOURS[edges.findLastIndex((edge) => value >= edge)];
      context.fillRect(east, lat.length - 1 - north, 1, 1);
    }),
  );
  return canvas;
}

/** One field (lat, lon) with north up and true aspect, its colour scale and its extent. */
export function map(title, field, edges, grid) {
  const canvas = draw(field, edges, grid);
  canvas.role = "img";
  canvas.ariaLabel = title;
  const scale = Object.assign(element("div"), { className: "scale" });
  edges.forEach((edge, index) => {
    scale.appendChild(element("span", edge)).style.borderColor = COLOURS[index];
  });
  const { lat, lon } = grid;
  const extent = `lat ${lat[0]} to ${lat.at(-1)}, lon ${lon[0]} to ${lon.at(-1)}`;
  const figure = element("figure");
  figure.append(element("figcaption", title), canvas, scale, element("small", extent));
  return figure;
}
