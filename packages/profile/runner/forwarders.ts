import { once } from 'node:events'
import { mkdir, open, readFile, rm } from 'node:fs/promises'
import { connect } from 'node:net'
import { dirname, join } from 'node:path'
import { errorCode } from '#runtime/errors'
import { sha256 } from '#runtime/secrets'
import { writeAtomically } from '#runtime/system/atomic-write'
import { readIfExists } from '#runtime/system/files'
import { SECOND } from '#runtime/time'
import type { Forward } from '#types/link'
import { EXECUTABLE_FOLDERS } from '#types/names'
import { namesIn } from './executables.ts'
import { CONFIG_FILE, forwarderFiles, forwarderScript, MASTER_SOCKET } from './forwarder-files.ts'
import type { InstanceInput } from './predefined-sections.ts'

/** This file holds the digest of the configuration that HAProxy was last told to load. */
const LOADED_FILE = 'loaded'
const RELOAD_LIMIT_MS = 10 * SECOND
const NOT_RUNNING = ['ENOENT', 'ECONNREFUSED']

/** Has a running HAProxy load its configuration again. Its old worker keeps the open connections until they end. */
async function reload(folder: string): Promise<void> {
  // A socket's path can have only 107 bytes. The path through /proc is short however deep the folder lies.
  const handle = await open(folder)
  const socket = connect(`/proc/self/fd/${handle.fd}/${MASTER_SOCKET}`)
  try {
    await once(socket.end('reload\n').resume(), 'close', { signal: AbortSignal.timeout(RELOAD_LIMIT_MS) })
  } catch (error) {
    // Some versions reset the connection as they reload.
    if (![...NOT_RUNNING, 'ECONNRESET'].includes(errorCode(error) ?? '')) throw error
  } finally {
    socket.destroy()
    await handle.close()
  }
}

/** The forwarders of a partition. Each is an HAProxy that makes one link's port lead to another service. */
export class Forwarders {
  private readonly root: string
  private readonly forwards: Forward[]

  constructor(
    private readonly partition: string,
    private readonly instance: InstanceInput,
    private readonly certify: () => Promise<void>,
  ) {
    this.root = join(partition, 'etc', 'slapstack-links')
    this.forwards = instance.detail.forwards ?? []
  }

  /** Returns the paths of the scripts that run the forwarders which exist. */
  async scripts(): Promise<string[]> {
    return (await namesIn(this.root)).map((port) => this.script(port))
  }

  /** Makes each link lead to its present endpoint. An instance that runs no program needs no forwarder. */
  async update(): Promise<void> {
    if (this.forwards.length === 0 || !(await this.hasOtherPrograms())) return
    for (const forward of this.forwards) await this.install(forward)
  }

  /** Call this only after a complete run, because until then the services may still use an earlier link. */
  async removeUnused(): Promise<void> {
    const wanted = (await this.hasOtherPrograms()) ? this.forwards.map(({ port }) => String(port)) : []
    for (const port of await namesIn(this.root)) {
      if (wanted.includes(port)) continue
      await rm(this.script(port), { force: true })
      await rm(join(this.root, port), { recursive: true })
    }
  }

  private script(port: string): string {
    return join(this.partition, 'etc', 'service', `link-${port}`)
  }

  private async hasOtherPrograms(): Promise<boolean> {
    const own = await this.scripts()
    for (const name of EXECUTABLE_FOLDERS.filter((folder) => folder !== 'promise')) {
      const folder = join(this.partition, 'etc', name)
      if ((await namesIn(folder)).some((entry) => !own.includes(join(folder, entry)))) return true
    }
    return false
  }

  private async authoritiesFor({ endpoint }: Forward): Promise<string> {
    if (!endpoint?.standbys.length) return ''
    await this.certify()
    return readFile(this.instance.caFile, 'utf8')
  }

  private async install(forward: Forward): Promise<void> {
    const folder = join(this.root, String(forward.port))
    const settings = { address: this.instance.detail.address ?? '', authorities: await this.authoritiesFor(forward) }
    const files = forwarderFiles(forward, settings)
    const script = this.script(String(forward.port))
    await mkdir(folder, { recursive: true, mode: 0o700 })
    await mkdir(dirname(script), { recursive: true })
    for (const [name, content] of files) await writeAtomically(join(folder, name), content)
    await writeAtomically(script, forwarderScript(forward, folder), { mode: 0o755 })

    const digest = sha256(files.get(CONFIG_FILE) ?? '')
    if ((await readIfExists(join(folder, LOADED_FILE))) === digest) return
    // A new endpoint needs the reload too, because the agent restarts nothing if the profile then fails.
    await reload(folder)
    await writeAtomically(join(folder, LOADED_FILE), digest)
    for (const name of await namesIn(folder)) {
      if (/^(states|ca)-/.test(name) && !files.has(name)) await rm(join(folder, name))
    }
  }
}
