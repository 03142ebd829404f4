// Light or dark: as the system has it, until the viewer chooses. It runs before the first paint.
{
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)");
  const systemTheme = () => (system.matches ? "dark" : "light");
  const other = () => (root.dataset.theme === "dark" ? "light" : "dark");

  const show = (theme) => {
    root.dataset.theme = theme;
    const button = document.getElementById("theme");
    if (button) button.title = button.ariaLabel = `Switch to the ${other()} theme`;
  };

  // A browser that blocks storage throws on any use of it. The choice then lasts until a reload.
  const stored = (use) => {
    try {
      return use(localStorage);
    } catch {
      return null;
    }
  };
  const follow = () => show(stored((s) => s.getItem("ecogrid-theme")) ?? systemTheme());

  follow();
  system.addEventListener("change", follow);
  addEventListener("DOMContentLoaded", () => {
    follow();
    document.getElementById("theme").addEventListener("click", () => {
      const theme = other();
      // Going back to the system's theme also goes back to following it.
      if (theme === systemTheme()) stored((s) => s.removeItem("ecogrid-theme"));
      else stored((s) => s.setItem("ecogrid-theme", theme));
      show(theme);
    });
  });
}
