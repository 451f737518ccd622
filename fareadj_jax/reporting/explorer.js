// Joins the optimize page's Vega-Lite charts to its data. Users' text only ever goes into text nodes.
(async () => {
  const bytes = Uint8Array.from(atob(document.getElementById("data").textContent), (c) => c.charCodeAt(0));
  const unpacked = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const data = await new Response(unpacked).json();

  const ERRORS_ONLY = 1; // Vega warns of every chart that a search leaves empty
  const rowOf = (table, k) => Object.fromEntries(Object.keys(table).map((name) => [name, table[name][k]]));
  const rowsOfCell = (table, cell) => table.cell.flatMap((own, k) => (own === cell ? [rowOf(table, k)] : []));
  const money = (amount) =>
    amount === null ? "" : amount.toLocaleString("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });
  // Vega takes a name such as "constructor" for the member that every object has.
  const drawable = (name) => (name in {} ? `${name} ` : name);

  function element(tag, parent, text = "", properties = {}) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties, { textContent: text }));
  }

  async function draw(parent, name, datasets, options = {}) {
    const settings = { actions: false, ast: true, renderer: "svg", logLevel: ERRORS_ONLY, ...options };
    return (await vegaEmbed(parent, { ...data.charts[name], datasets }, settings)).view;
  }

  const firstClass = [0];
  data.paths.size.forEach((size, k) => firstClass.push(firstClass[k] + size));
  const texts = data.flights.text.map((text) => text.toLowerCase());
  const cells = data.cells.rank.map((rank, id) => ({
    ...rowOf(data.cells, id),
    id,
    flight: drawable(data.flights.name[rank]),
    text: texts[rank],
    date: data.dates[data.cells.day[id]] ?? "",
  }));

  const section = document.getElementById("flights");
  const still = section.querySelector(".charts");
  const [controls, calendar, count] = ["div", "div", "p"].map((tag) => element(tag, section));
  const detail = element("div", section, "", { id: "detail" });
  controls.className = "controls";
  const view = await draw(calendar, "flights", { rows: cells }, { bind: controls });
  still.remove();
  const sought = () => view.signal("search").trim().toLowerCase();
  const howToAsk =
    "To add one, run optimize again with --leg NAME or --path NAME. fareadj explain shows any path at once.";
  const carried =
    data.detailed < data.total
      ? ` The page has the classes of ${data.detailed.toLocaleString("en")} of the ${data.total.toLocaleString("en")}` +
        ` departures: those asked for, the exceptions, and then the nearest. ${howToAsk}`
      : "";
  function showCount() {
    const found = texts.filter((text) => text.includes(sought())).length;
    count.textContent = `${found.toLocaleString("en")} of ${texts.length.toLocaleString("en")} flights match.${carried}`;
  }
  view.addSignalListener("search", showCount);
  showCount();

  let drawn = [];
  async function showPath(parent, cell, number) {
    drawn.forEach((old) => old.then((each) => each.finalize()));
    parent.replaceChildren();
    const path = rowOf(data.paths, number);
    const classes = Array.from({ length: path.size }, (_, k) => rowOf(data.classes, firstClass[number] + k));
    const table = element("table", parent, "", { id: "ladder" });
    const line = (tag, words, numbers) => {
      const row = element("tr", table);
      words.forEach((text) => element(tag, row, text));
      numbers.forEach((text) => element(tag, row, text, { className: "number" }));
    };
    line("th", ["Class", "Reason"], ["Fare", "Adjusted fare", "The path's bid price", "Seats"]);
    for (const row of classes) {
      const amounts = [row.fare, row.adjusted, path.price].map(money);
      line("td", [row.name, data.words[row.reason]], [...amounts, row.seats]);
      Object.assign(row, { name: drawable(row.name), state: data.words[row.reason] });
    }

    const frontier = [{ sales: 0, revenue: 0 }];
    const selling = classes.filter((row) => row.adjusted !== null && row.demand > 0);
    for (const row of selling.sort((a, b) => b.adjusted - a.adjusted)) {
      const last = frontier.at(-1);
      const added = row.demand / 100; // it is stored in hundredths of a passenger
      frontier.push({ ...row, sales: last.sales + added, revenue: last.revenue + added * row.adjusted });
    }
    // The line touches the frontier where revenue less the cost of the seats is highest.
    const margin = Math.max(...frontier.map((point) => point.revenue - path.price * point.sales));
    const top = 1.15 * Math.max(...frontier.map((point) => point.revenue));
    const end = Math.min(frontier.at(-1).sales, path.price > 0 ? (top - margin) / path.price : Infinity);
    const tangent = [0, end].map((sales) => ({ sales, revenue: margin + path.price * sales, price: path.price }));
    const curve = rowsOfCell(data.curves, cell.id);
    const sets = {
      ladder: { rows: classes, line: [{ price: path.price }] },
      frontier: { rows: frontier, line: tangent },
      ...(curve.length ? { curve: { rows: curve, line: [{ seats: cell.seats, price: cell.price }] } } : {}),
    };
    const charts = element("div", parent, "", { className: "charts" });
    drawn = Object.entries(sets).map(([name, rows]) => draw(element("figure", charts), name, rows));
  }

  function showCell(id) {
    const cell = cells[id];
    detail.replaceChildren();
    element("h3", detail, `${data.flights.name[cell.rank]} ${cell.date}`.trim());
    const load = cell.load === null ? "" : ` The expected load is ${Math.round(cell.load)}%.`;
    const seats = cell.seats > 0 ? `${cell.seats} seats are left, at a bid price of ${money(cell.price)}.` : "It is sold out.";
    element("p", detail, seats + load);
    const numbers = rowsOfCell(data.uses, id).map((use) => use.path);
    if (!numbers.length) {
      const absent = `The page had no room for the classes of this departure. ${howToAsk}`;
      element("p", detail, id < data.detailed ? "No path over it has a class on sale." : absent);
      return;
    }
    const choice = element("select", element("label", element("p", detail), "Path "));
    numbers.forEach((number) => element("option", choice, data.paths.label[number], { value: number }));
    const name = (number) => data.paths.name[number].toLowerCase();
    const shortest = [...numbers].sort((a, b) => name(a).length - name(b).length);
    choice.value = shortest.find((number) => name(number).includes(sought())) ?? shortest[0];
    const ladder = element("div", detail);
    choice.addEventListener("change", () => showPath(ladder, cell, Number(choice.value)));
    showPath(ladder, cell, Number(choice.value));
  }

  view.addSignalListener("pick", (_, picked) => picked.id && showCell(picked.id[0]));
  document.querySelectorAll("#exceptions td:first-child").forEach((place, k) => {
    const id = data.exceptions.cell[k];
    if (id === null) return;
    const name = place.textContent;
    place.replaceChildren();
    element("button", place, name).addEventListener("click", () => {
      showCell(id);
      detail.scrollIntoView();
    });
  });
})();
