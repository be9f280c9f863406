// The charts arrive drawn. This only makes their tooltips quick, and saves them.
const tooltip = document.body.appendChild(element("div", { id: "tooltip", hidden: "" }));

addEventListener("pointermove", showTooltip);
addEventListener("pointerdown", showTooltip);
function showTooltip({ target, pageX, pageY }) {
  const title = target.closest?.("svg") && target.querySelector(":scope > title");
  if (title) {
    target.dataset.tip = title.textContent; // or the browser would show it too
    title.remove();
  }
  tooltip.hidden = !target.dataset?.tip;
  if (tooltip.hidden) return;
  tooltip.textContent = target.dataset.tip;
  const left = Math.min(pageX + 12, document.documentElement.clientWidth - tooltip.offsetWidth - 8);
  Object.assign(tooltip.style, { left: `${Math.max(left, 0)}px`, top: `${pageY + 16}px` });
}

async function saveFigure(figure, format) {
  const svg = figure.querySelector("svg").cloneNode(true);
  const { width, height } = figure.querySelector("svg").viewBox.baseVal;
  for (const [name, value] of Object.entries({ width, height, style: "background: white" })) svg.setAttribute(name, value);
  let href = `data:image/svg+xml,${encodeURIComponent(new XMLSerializer().serializeToString(svg))}`;
  if (format === "png") {
    const image = element("img", { src: href });
    await image.decode();
    const canvas = element("canvas", { width: 3 * width, height: 3 * height });
    canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
    href = canvas.toDataURL();
  }
  element("a", { href, download: `${svg.ariaLabel}.${format}` }).click();
}

document.documentElement.classList.add("scripted");
addEventListener("click", ({ target }) => {
  if (target.dataset?.save) saveFigure(target.closest("figure"), target.dataset.save);
  // A rounded figure becomes the exact one, and back.
  if (target.dataset?.other) [target.textContent, target.dataset.other] = [target.dataset.other, target.textContent];
});
