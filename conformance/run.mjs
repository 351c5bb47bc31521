// Runs both profiles at once, each with its own origin and Caddy, on loopback.
// Usage: node run.mjs <directory of the suite> <caddy binary>
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import os from 'node:os'
import path from 'node:path'
import { text } from 'node:stream/consumers'
import { setTimeout as delay } from 'node:timers/promises'
import { fileURLToPath, pathToFileURL } from 'node:url'

import { score } from './score.mjs'

const profiles = [
  { name: 'default', options: [], minOptimal: 0 },
  { name: 'rfc9111', options: ['policy rfc9111', 'stale_if_error 1m'], minOptimal: 76 }
]
const timeLimit = 300_000

const here = path.dirname(fileURLToPath(import.meta.url))
const suite = path.resolve(process.argv[2])
const caddy = process.argv[3]
const scratch = fs.mkdtempSync(path.join(os.tmpdir(), 'respcache-conformance-'))
const children = []

process.on('exit', () => {
  for (const child of children) child.kill('SIGKILL')
  fs.rmSync(scratch, { recursive: true, force: true, maxRetries: 3 })
})
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))
setTimeout(fail, timeLimit, `not finished after ${timeLimit / 1000} s`)

function fail (message) {
  console.error(`conformance: ${message}`)
  process.exit(1)
}

function start (command, args, env, options) {
  const child = spawn(command, args, { ...options, env: { ...process.env, ...env } })
  child.on('error', error => fail(`can't run ${command}: ${error.message}`))
  children.push(child)
  return child
}

async function freePort () {
  const server = net.createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

function accepts (port) {
  const socket = net.connect(port, '127.0.0.1')
  return once(socket, 'connect').then(() => true, () => false).finally(() => socket.destroy())
}

async function startOrigin (dir) {
  const origin = start(process.execPath,
    ['--require', path.join(here, 'loopback.cjs'), path.join(suite, 'server/server.mjs')],
    { npm_config_protocol: 'http', npm_config_port: '0', npm_config_pidfile: path.join(dir, 'origin.pid') },
    { cwd: dir, stdio: ['ignore', 'ignore', 'inherit', 'ipc'] })
  origin.on('exit', () => fail("the suite's server stopped"))
  const [port] = await once(origin, 'message')
  return port
}

// The origin drops idle connections after 5 s. A shorter keepalive spares the
// suite's PUT and POST requests, which can't be retried, a race with that.
async function startCaddy (dir, profile, originPort) {
  const port = await freePort()
  const config = path.join(dir, 'Caddyfile')
  fs.writeFileSync(config, `{
	admin off
	persist_config off
	auto_https off
}

http://127.0.0.1:${port} {
	bind 127.0.0.1
	respcache {
		${profile.options.join('\n\t\t')}
	}
	reverse_proxy 127.0.0.1:${originPort} {
		transport http {
			keepalive 2s
		}
	}
}
`)
  const server = start(caddy, ['run', '--config', config],
    { HOME: dir, XDG_CONFIG_HOME: dir, XDG_DATA_HOME: dir, GORACE: 'halt_on_error=1' },
    { stdio: ['ignore', 'ignore', 'pipe'] })
  text(server.stderr).then(log => fail(`Caddy stopped in profile ${profile.name}:\n${log}`))
  while (!await accepts(port)) await delay(50)
  return port
}

async function runClient (args, env) {
  const client = start(process.execPath, ['--no-warnings', ...args], env, { stdio: ['ignore', 'pipe', 'inherit'] })
  const output = await text(client.stdout)
  try {
    return JSON.parse(output)
  } catch {
    fail(`the suite's client gave no results:\n${output}`)
  }
}

async function run (profile) {
  const dir = path.join(scratch, profile.name)
  fs.mkdirSync(dir)
  const base = `http://127.0.0.1:${await startCaddy(dir, profile, await startOrigin(dir))}`
  const results = await runClient([path.join(suite, 'cli.mjs')],
    { npm_config_base: base, npm_config_id: '', npm_package_config_id: '' })

  // Some tests set up a response that lives for two seconds, which a busy
  // machine can spend on the other 99. A failed assertion is never run again.
  const unready = score(profile, tests, results, exceptions).missed.filter(id => results[id]?.[0] === 'Setup')
  if (unready.length === 0) return results
  console.log(`${profile.name}: set-up failed, so running once more: ${unready.join(' ')}`)
  return { ...results, ...await runClient([path.join(here, 'rerun.mjs'), suite, base, ...unready]) }
}

// The index leaves out the tests of Surrogate-Control, which no RFC defines.
const { default: groups } = await import(pathToFileURL(path.join(suite, 'tests/index.mjs')))
const tests = groups.flatMap(group => group.tests).filter(test => !test.browser_only)
const exceptions = JSON.parse(fs.readFileSync(path.join(here, 'exceptions.json'), 'utf8'))
const results = await Promise.all(profiles.map(run))

let faults = 0
for (const [i, profile] of profiles.entries()) {
  const { required, optimal, problems } = score(profile, tests, results[i], exceptions)
  console.log(`${profile.name}: ${required.passed} of ${required.total} required, ${optimal.passed} of ${optimal.total} optimal`)
  for (const problem of problems) console.log(`  ${problem}`)
  faults += problems.length
}
if (faults > 0) fail(`${faults} unexpected results; fix them, or correct conformance/exceptions.json`)
process.exit(0)
