// A billing back office on ocpp-rpc in strict mode, which checks each frame in both directions against the schemas.
// Usage: node backoffice.js. Each charger's password is its id reversed. It prints its port, then each call and
// each validation failure, as lines of JSON. It ends with its standard input, where it takes these orders:
//   down, up    refuse and cut all connections, or take them again
//   lose        book the next start or stop, and cut that connection instead of answering
//   stop TAG    cap that tag's transaction and stop it, under the back office's own id
const { createInterface } = require("node:readline");
const { RPCServer, NOREPLY } = require("ocpp-rpc");

const print = (line) => console.log(JSON.stringify(line));
const now = () => new Date().toISOString();
const server = new RPCServer({
  protocols: ["ocpp1.6", "ocpp2.0.1", "ocpp2.1"],
  strictMode: true,
  strictModeValidators: [require("./schemas21.js")],
});
const clients = new Map(), transactions = new Map();
let down = false, losses = 0, connections = 0;

server.auth((accept, reject, { identity, password }) => {
  if (down) reject(503, "Down");
  else if (password?.toString() !== [...identity].reverse().join("")) reject(401, "Unauthorized");
  else accept();
});

function answer({ identity, protocol }, action, payload) {
  const verdict = { [protocol === "ocpp1.6" ? "idTagInfo" : "idTokenInfo"]: { status: "Accepted" } };
  switch (action) {
    case "BootNotification": return { status: "Accepted", currentTime: now(), interval: 300 };
    case "Heartbeat": return { currentTime: now() };
    case "Authorize": return verdict;
    case "NotifyEVChargingNeeds": return { status: "Accepted" };
    case "StartTransaction":
      if (!transactions.has(payload.idTag)) transactions.set(payload.idTag, { identity, id: 7001 + transactions.size });
      return { transactionId: transactions.get(payload.idTag).id, ...verdict };
    case "TransactionEvent":
      if (!payload.idToken) return {};
      transactions.set(payload.idToken.idToken, { identity, id: payload.transactionInfo.transactionId });
      return verdict;
    default: return {};
  }
}

server.on("client", (client) => {
  const connection = ++connections;
  clients.set(client.identity, client);
  client.on("strictValidationFailure", ({ method, error }) => print({ failure: `${method}: ${error.message}` }));
  client.on("badMessage", ({ error }) => print({ failure: error.message }));
  client.handle(({ method: action, params: payload }) => {
    const reply = answer(client, action, payload);
    const lost = losses > 0 && (action.endsWith("Transaction") || ["Started", "Ended"].includes(payload.eventType));
    print({ charger: client.identity, connection, action, payload, reply, lost });
    if (!lost) return reply;
    losses -= 1;
    client.close({ force: true });
    return NOREPLY;
  });
});

async function stop(tag) {
  const { identity, id: transactionId } = transactions.get(tag);
  const client = clients.get(identity), old = client.protocol === "ocpp1.6", options = { callTimeoutMs: 5000 };
  const profile = { stackLevel: 0, chargingProfilePurpose: "TxProfile", chargingProfileKind: "Relative", transactionId };
  const schedule = { chargingRateUnit: "A", chargingSchedulePeriod: [{ startPeriod: 0, limit: 7 }] };
  await client.call("SetChargingProfile", old
    ? { connectorId: 1, csChargingProfiles: { chargingProfileId: 1, ...profile, chargingSchedule: schedule } }
    : { evseId: 1, chargingProfile: { id: 1, ...profile, chargingSchedule: [{ id: 1, ...schedule }] } }, options);
  return (await client.call(old ? "RemoteStopTransaction" : "RequestStopTransaction", { transactionId }, options)).status;
}

createInterface({ input: process.stdin })
  .on("line", (line) => {
    const [order, tag] = line.split(" ");
    if (order === "lose") losses += 1;
    else if (order === "stop") stop(tag).then((status) => print({ stopped: tag, status }), (error) => print({ stopped: tag, status: error.message }));
    else if ((down = order === "down")) clients.forEach((client) => client.close({ force: true }));
  })
  .on("close", () => process.exit(0));
server.listen(0, "127.0.0.1").then((http) => print({ port: http.address().port }));
