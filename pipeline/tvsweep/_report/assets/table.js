// Sorting, filtering and paging of the table, which is all there without the script.

const ROWS_A_PAGE = 15;
const LONG_TABLE = 30;

function enhanceTable(table) {
  const body = table.tBodies[0];
  const rows = [...body.rows];
  const texts = new Map(
    rows.map((row) => [row, [...row.cells].map((cell) => cell.textContent.trim())]),
  );
  const pageLength = rows.length > LONG_TABLE ? ROWS_A_PAGE : rows.length;
  const { compare } = new Intl.Collator(undefined, { numeric: true });
  let sorted = rows;
  let first = 0;

  function show(from) {
    const words = $("#filter").value.toLowerCase().split(/\s+/);
    const matching = sorted.filter((row) => {
      const text = texts.get(row).join(" ").toLowerCase();
      return words.every((word) => text.includes(word));
    });
    const page = matching.slice(from, from + pageLength);
    first = from;
    body.replaceChildren(...page);
    $("#pager").hidden = page.length === rows.length;
    $("#page-note").textContent = page.length
      ? `${from + 1}–${from + page.length} of ${matching.length.toLocaleString("en")}`
      : "No row matches";
    $("#page-back").disabled = from === 0;
    $("#page-on").disabled = from + pageLength >= matching.length;
  }

  function sortBy(header) {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const text = (row) => texts.get(row)[header.cellIndex];
    const number = (row) => parseFloat(text(row).replace("∞", "Infinity"));
    // Cells that hold no number come last, either way.
    const byNumber = (a, b) =>
      isNaN(number(a)) - isNaN(number(b)) || sign * (number(a) - number(b)) || 0;
    const byText = (a, b) => sign * compare(text(a), text(b));
    sorted = [...rows].sort(header.classList.contains("number") ? byNumber : byText);
    for (const other of $$("th", table)) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    show(0);
  }

  for (const header of $$("th", table)) {
    header.append(element("button", { onclick: () => sortBy(header) }, ...header.childNodes));
  }
  $("#filter").hidden = rows.length < 8;
  $("#filter").oninput = () => show(0);
  $("#page-back").onclick = () => show(first - pageLength);
  $("#page-on").onclick = () => show(first + pageLength);
  show(0);
  return rows;
}

let tableRows = [];

/** A click on a row shows its chain in the explorer, if that has it. */
function startTable(explorer) {
  tableRows = $("#chains") ? enhanceTable($("#chains")) : [];
  for (const row of tableRows.filter(({ dataset }) => explorer?.chains.has(dataset.chain))) {
    row.tabIndex = 0;
    row.onclick = async () => {
      if (getSelection().toString()) return; // the reader is copying a number
      await explorer.open(explorer.chains.get(row.dataset.chain));
      if (explorer.sides.length) explorer.pairBy(explorer.match);
      explorer.root.scrollIntoView({ behavior: "smooth" });
      $("#slider-a").focus({ preventScroll: true });
    };
    row.onkeydown = ({ key }) => key === "Enter" && row.click();
  }
  markCurrentRow(explorer?.sides[0]?.chain.name);
}

function markCurrentRow(name) {
  for (const row of tableRows) row.ariaCurrent = row.dataset.chain === name ? "true" : null;
}
