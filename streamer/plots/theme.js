// Draws a figure in light or dark: as <html data-theme="..."> says, or else as the system does.
// Needs plotly.js. Loads as a plain script or as a module.
globalThis.StreamerFigures = (() => {
  const systemDark = matchMedia("(prefers-color-scheme: dark)");
  const touch = matchMedia("(pointer: coarse)");
  const shown = new Map();

  function isDark() {
    const chosen = document.documentElement.dataset.theme;
    return chosen === "dark" || (chosen !== "light" && systemDark.matches);
  }

  // Always a copy, since plotly writes the user's zoom into what it is given.
  function recoloured(value, colours, key = "") {
    if (Array.isArray(value)) {
      const nested = typeof value[0] === "object";
      return nested ? value.map((item) => recoloured(item, colours)) : value;
    }
    if (value === null || typeof value !== "object") {
      return key.endsWith("color") ? (colours[value] ?? value) : value;
    }
    const entries = Object.entries(value);
    return Object.fromEntries(entries.map(([name, v]) => [name, recoloured(v, colours, name)]));
  }

  // Plotly shows numeric dates in local time, but reads the limits of their axis as UTC.
  function localiseLimits(axis) {
    const limits = axis.type === "date" ? axis.autorangeoptions : undefined;
    for (const [name, ms] of Object.entries(limits ?? {})) {
      limits[name] = ms - 60000 * new Date(ms).getTimezoneOffset();
    }
  }

  function draw(element, figure) {
    forgetRemoved();
    shown.set(element, figure);
    const { data, layout } = recoloured(figure, isDark() ? figure.layout.meta.dark : {});
    localiseLimits(layout.xaxis);
    const style = getComputedStyle(element);
    const size = Math.max(11, Math.round(0.8 * parseFloat(style.fontSize)));
    layout.font = { ...layout.font, family: style.fontFamily, size };
    // A finger on a plot scrolls the page, until zoom or pan is chosen in the tool bar.
    if (touch.matches) layout.dragmode = false;
    return Plotly.react(element, data, layout, {
      responsive: true,
      displaylogo: false,
      showTips: false,
      doubleClick: "autosize",
      modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
      toImageButtonOptions: { format: "svg", filename: "streamer" },
    });
  }

  // In the light colours and at one size, whatever the screen is like.
  function saveSvg(figure, filename) {
    const { data, layout } = recoloured(figure, {});
    localiseLimits(layout.xaxis);
    layout.font = { ...layout.font, family: "sans-serif", size: 14 };
    layout.paper_bgcolor = "#fff";
    return Plotly.downloadImage({ data, layout }, { format: "svg", filename, width: 900, height: 540 });
  }

  function forgetRemoved() {
    for (const element of shown.keys()) {
      if (element.isConnected) continue;
      shown.delete(element);
      Plotly.purge(element);
    }
  }

  function redraw() {
    forgetRemoved();
    for (const [element, figure] of shown) draw(element, figure);
  }

  systemDark.addEventListener("change", redraw);
  new MutationObserver(redraw).observe(document.documentElement, {
    attributeFilter: ["data-theme"],
  });
  return { draw, saveSvg };
})();
