// Preloaded into the suite's server, which would listen on every interface.
// It reports the port that the system gave it to the parent process.
const { Server } = require('node:net')

const listen = Server.prototype.listen
Server.prototype.listen = function (port) {
  return listen.call(this, Number(port), '127.0.0.1', () => process.send(this.address().port))
}
process.on('disconnect', () => process.exit())
