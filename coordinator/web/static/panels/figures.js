import { h, show, tile } from "../dom.js";
import { count, kw, now, number, when } from "../format.js";

const note = (text) => h("p.muted.small", text);

export default {
  tab: "Overview",
  mount: (body) => ({ stations, last_run: run, schedules, v_min_pu: least, connected }) => {
    const slot = schedules ? Math.max(0, schedules.edges.slice(0, -1).findLastIndex((edge) => edge <= now() / 1000)) : 0;
    const lowest = run?.buses.reduce((one, other) => (other.voltage_pu < one.voltage_pu ? other : one));
    show(body, h("div.tiles",
      tile("Stations present", `${stations.filter((one) => one.present).length} of ${stations.length}`, note(connected ? "broker connected" : "no connection to the broker")),
      tile("Feeder head", kw(schedules?.head_kw[slot]), note("all load, as scheduled")),
      tile("Lowest voltage", lowest ? `${number(lowest.voltage_pu, 3)} pu` : "–", note(`${lowest ? `at bus ${lowest.bus}, ` : ""}limit ${least} pu`)),
      tile("Price at the head", number(schedules?.price_per_kwh[slot], 3), note("per kWh")),
      tile("Last run", run ? (run.converged ? "Agreed" : "Not agreed") : "None yet", note(run ? `${count(run.rounds, "round")}, at ${when(run.started)}` : "waiting for stations"))));
  },
};
