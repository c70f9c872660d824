// Keeping a λ that was chosen by eye: the commands that save it, and the viewer's downloads.

const shellWord = (word) =>
  /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'"'"'`)}'`;

/** A λ in as few digits as leave no doubt which of the chain's is nearest. */
function typedLam({ chain, index }) {
  const lams = chain.lams ?? chain.curves.lam;
  const gap = Math.min(...lams.map((lam) => Math.abs(lam - lams[index]) || Infinity));
  for (let digits = 4; ; digits++) {
    const short = Number(lams[index].toPrecision(digits));
    if (Math.abs(short - lams[index]) < gap / 4) return String(short);
  }
}

function commandLine(purpose, words) {
  const code = element("code", {}, words.map(shellWord).join(" "));
  const onclick = async ({ target }) => {
    getSelection().selectAllChildren(code); // to be copied by hand, where the browser refuses
    const copied = navigator.clipboard?.writeText(code.textContent).then(() => "Copied");
    target.textContent = (await copied?.catch(() => null)) ?? "Press Ctrl-C";
  };
  const copy = element("button", { onclick }, "Copy");
  return element("p", { className: "command" }, element("span", {}, purpose), code, copy);
}

function drawKeeping(side, source) {
  const { name, chain, index } = side;
  const [node, lam] = [$(`#keep-${name}`), typedLam(side)];
  const isStored = chain.stored.includes(index);
  const shown = JSON.stringify([chain.name, chain.variant, lam, isStored]);
  if (node.dataset.shown === shown) return; // the reader may be copying from it
  node.dataset.shown = shown;
  const which = [source.sweep, "--lam", lam, "--only", `chain=${chain.name}`];
  const parts = source.isLive && isStored ? chain.variables.filter((v) => /^[uvw]$/.test(v)) : [];
  const links = parts.map((part) => {
    const href = source.downloadAddress(chain, part, index);
    const title = "In the input's format and units, as export --like-input writes it";
    return element("a", { href, download: "", title, name: part }, `Download ${part}`);
  });
  node.replaceChildren(
    element("h3", {}, `Keep λ = ${lam} of ${chain.variant}`, ...links),
    commandLine("Select it", ["tvsweep", "select", ...which]),
    ...(isStored ? [commandLine("Export it", ["tvsweep", "export", ...which, "--like-input"])] : []),
  );
}
