import { startDashboard } from "./dashboard.js";

startDashboard((status) => `Feeder ${status.id}`, [
  "alarms",
  "figures",
  "stations",
  "network",
  "prices",
  "convergence",
  "tasks",
  "bookings",
]);
