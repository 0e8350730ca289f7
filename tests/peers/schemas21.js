// ocpp-rpc 2.2.1 looks up "urn:NAME.req" and "urn:NAME.conf", but its own 2.1 schemas go by other ids.
const { createValidator } = require("ocpp-rpc");

console.warn = () => {}; // its validator remarks on the style of every enumeration in them
const schemas = require("ocpp-rpc/lib/schemas/ocpp2_1.json").map((schema) => ({
  ...schema,
  $id: schema.$id.replace(/Request$/, ".req").replace(/Response$/, ".conf"),
}));
module.exports = createValidator("ocpp2.1", schemas);
