// Runs the named tests a few at a time, where the suite's cli.mjs runs 100.
// Usage: node rerun.mjs <directory of the suite> <base URL> <id>...
import { createRequire } from 'node:module'
import path from 'node:path'
import { pathToFileURL } from 'node:url'

const [suite, base, ...ids] = process.argv.slice(2)
const load = file => import(pathToFileURL(path.join(suite, file)))

const { runTests, getResults } = await load('client/runner.mjs')
const { default: groups } = await load('tests/index.mjs')
const fetch = createRequire(path.join(suite, 'cli.mjs'))('node-fetch')

const tests = groups.flatMap(group => group.tests).filter(test => ids.includes(test.id))
await runTests([{ tests }], fetch, false, base, 4)
console.log(JSON.stringify(getResults()))
