import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { chmodSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { probePort } from '#runtime/system/ports'
import { removeTree } from '#runtime/system/remove-tree'
import { releaseSandboxHost } from '#services/node/sandbox/host'
import { NodeLayout } from '#services/node/state/layout'
import { run } from './processes.ts'

/** A node that a test has killed leaves its cgroups and its shared memory, which a real machine loses with its power. */
async function releaseNodesIn(directory) {
  const search = [directory, '-maxdepth', '5', '-xdev', '-path', '*/sandboxes/host.json', '-print0']
  for (const file of (await run('find', search)).stdout.split('\0').filter(Boolean))
    await releaseSandboxHost(new NodeLayout(dirname(dirname(file))))
}

/**
 * Makes a temporary folder that partitions' users can enter. Its name has a space and an accent, as people's folders
 * do.
 */
export function scratch(t, prefix = 'slapstack é-') {
  const directory = mkdtempSync(join(tmpdir(), prefix))
  chmodSync(directory, 0o755)
  // Teardowns run last first, so whatever uses the folder has stopped by then.
  t.teardown(() => releaseNodesIn(directory).then(() => removeTree(directory)))
  return directory
}

export function writeFiles(directory, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true })
    writeFileSync(join(directory, name), content)
  }
  return directory
}

/** Returns the "127.N" of a subnet on which no cluster runs. */
export async function freeSubnet() {
  for (;;) {
    const prefix = `127.${randomInt(100, 255)}`
    // Holding a port claims the subnet against other test processes.
    const claim = createServer()
      .listen({ host: `${prefix}.255.254`, port: 8890 })
      .unref()
    const claimed = await once(claim, 'listening').catch(() => undefined)
    if (claimed && (await probePort({ host: `${prefix}.0.1`, port: 8890 }))) return prefix
  }
}

/** Profiles in tests are written with "§" for "$", which would start a substitution in a template literal. */
export function writeProfiles(directory, files) {
  const entries = Object.entries(files).map(([name, text]) => [name, text.replaceAll('§', '$')])
  return writeFiles(directory, Object.fromEntries(entries))
}

export const freePort = (host) => probePort({ host, port: 0 })

/** Returns the files below a folder that hold one of the secrets. A running cluster may delete files meanwhile. */
export function filesHolding(directory, secrets) {
  function holdsSecret(path) {
    try {
      return statSync(path).isFile() && secrets.some((secret) => readFileSync(path).includes(secret))
    } catch (error) {
      if (error.code === 'ENOENT') return false
      throw error
    }
  }
  return readdirSync(directory, { recursive: true })
    .map((name) => join(directory, name))
    .filter(holdsSecret)
}
