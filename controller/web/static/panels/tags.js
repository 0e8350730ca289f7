import { button, field, h, notice, show, table } from "../dom.js";
import { count } from "../format.js";

const MOST_SHOWN = 100;

export default {
  tab: "Tags",
  title: "Who may charge",
  mount(body, app) {
    const tag = h("input", { required: true, maxlength: 255, autocomplete: "off", spellcheck: "false" });
    const label = h("input", { maxlength: 64, autocomplete: "off" });
    const search = h("input", { type: "search", placeholder: "Find a tag", "aria-label": "Find a tag", hidden: true, oninput: () => render() });
    const note = h("div"), list = h("div");
    const onsubmit = async (event) => {
      event.preventDefault();
      if (await app.act("The tag is allowed.", "POST", "api/tags", { tag: tag.value, label: label.value })) event.target.reset();
    };
    body.append(note, h("form.row", { onsubmit }, field("Tag", tag), field("Name", label), h("button.primary", "Add tag")), search, list);

    const remove = (one) => () => app.act("The tag is removed.", "POST", "api/tags/remove", { tag: one.tag });
    const columns = [
      ["Tag", (one) => one.tag],
      ["Name", (one) => one.label || "–"],
      ["Action", (one) => button("Remove", remove(one), { class: "danger", "aria-label": `Remove ${one.label || one.tag}` }), "number"],
    ];
    let tags = [];
    function render() {
      const wanted = search.value.trim().toLowerCase();
      const found = tags.filter((one) => `${one.tag} ${one.label}`.toLowerCase().includes(wanted));
      search.hidden = tags.length < 10 && !wanted;
      show(list, table("Tags", columns, found.slice(0, MOST_SHOWN), wanted ? "No tag matches." : "No tags have been added here.", (one) => one.tag),
        found.length > MOST_SHOWN && h("p.muted.small", `${found.length - MOST_SHOWN} more: search to find them.`));
    }
    app.watch("api/tags", 30000, (found) => {
      tags = found.tags;
      show(note, found.free_vend
        ? notice("info", "info", "This site accepts every tag. Those below only put a name to sessions.")
        : notice("info", "info", `Only these tags may charge, and the ${count(found.in_site_file, "tag")} in the site file.`));
      render();
    });
  },
};
