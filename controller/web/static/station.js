import { startDashboard } from "./dashboard.js";

startDashboard((status) => status.site, [
  "simulator",
  "alarms",
  "figures",
  "flow",
  "plan",
  "connectors",
  "circuits",
  "recent",
  "sessions",
  "tasks",
  "backoffice",
  "devices",
  "tags",
  "codes",
]);
