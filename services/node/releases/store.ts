import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { instanceProfileIn } from '#profile/buildout/locations'
import { schemaFile } from '#profile/schemas/release-schemas'
import { describeError } from '#runtime/errors'
import type { Logger } from '#runtime/log'
import { StateFile } from '#runtime/storage/state-file'
import { readIfExists } from '#runtime/system/files'
import { removeTree } from '#runtime/system/remove-tree'
import { DAY, MINUTE, SECOND } from '#runtime/time'
import type { ReleaseSchemas } from '#types/release'
import type { NodeLayout } from '../state/layout.ts'
import { appendToProfileLog, noteInProfileLog } from '../state/profile-log.ts'
import type { NodeRecords } from '../state/records.ts'
import { runProfileProcess } from './profile-process.ts'
import type { Tools } from './program-copy.ts'

const MAX_SCHEMA_BYTES = 900_000

export interface ReleaseStoreContext {
  layout: NodeLayout
  records: NodeRecords
  tools: Tools
  /** The path of the program that runs profiles. */
  runner: string
  log: Logger
}

export interface InstalledRelease {
  /** The path of the release's instance profile. */
  profile: string
  /** The build of slapstack that installed the release. */
  build: string
  /** How often an unchanged instance's profile runs. */
  periodMs: number
}

/** A release can ask for runs more often than daily, with a number of seconds in its file `periodicity`. */
async function periodOf(directory: string): Promise<number> {
  const seconds = Number.parseInt((await readIfExists(join(directory, 'periodicity'))) ?? '', 10)
  return seconds >= 0 ? Math.min(DAY, seconds * SECOND || MINUTE) : DAY
}

/** The releases on this computer's disk. The store builds, finds and deletes them, and never calls the master. */
export class ReleaseStore {
  private readonly cache = new Map<string, InstalledRelease>()

  constructor(private readonly node: ReleaseStoreContext) {}

  async find(url: string): Promise<InstalledRelease | undefined> {
    return this.cache.get(url) ?? this.load(url)
  }

  /** Builds a release unless it is installed and current. Returns whether it was built. */
  async install(url: string, signal: AbortSignal): Promise<boolean> {
    const { records, tools, log } = this.node
    const present = await this.load(url)
    // A built-in release is part of the program, and changes with it.
    if (present && (!url.startsWith('builtin:') || present.build === tools.build)) return false

    if (!/^((builtin|file|https?):|\/)/.test(url)) {
      throw new Error(`${url} is not a release's URL. Supply a builtin:, file:, http: or https: URL.`)
    }
    await this.warningsFile(url).write({ message: await this.build(url, signal) })
    await records.saveRelease(url, tools.build)
    await this.load(url)
    log.info(`Installed ${url}`)
    return true
  }

  async remove(url: string): Promise<void> {
    const { layout, records, log } = this.node
    this.cache.delete(url)
    await records.forgetRelease(url)
    await removeTree(layout.release(url))
    await removeTree(layout.buildLogs(url))
    log.info(`Deleted ${url}`)
  }

  async warningsOf(url: string): Promise<string> {
    return (await this.warningsFile(url).read())?.message ?? ''
  }

  /** Returns the schemas from which the console makes its forms. A release works without them. */
  async schemasOf(url: string): Promise<ReleaseSchemas | undefined> {
    const schemas = await schemaFile(this.node.layout.release(url)).read()
    if (!schemas || Buffer.byteLength(JSON.stringify(schemas)) <= MAX_SCHEMA_BYTES) return schemas
    this.node.log.warn(`The schemas of ${url} exceed ${MAX_SCHEMA_BYTES} bytes, so the console shows no form for it`)
    return undefined
  }

  private async load(url: string): Promise<InstalledRelease | undefined> {
    const directory = this.node.layout.release(url)
    const [build, profile] = await Promise.all([this.node.records.releaseBuild(url), instanceProfileIn(directory)])
    if (!build || !profile) return undefined
    const found = { build, profile, periodMs: await periodOf(directory) }
    this.cache.set(url, found)
    return found
  }

  /** A build's warnings are stored, because the agent reports its releases again each time it starts. */
  private warningsFile(url: string): StateFile<{ message: string }> {
    return new StateFile(join(this.node.layout.release(url), '.warnings.json'), 1)
  }

  /** Runs the release's software.cfg, and returns its warnings. */
  private async build(url: string, signal: AbortSignal): Promise<string> {
    const { layout, tools, runner } = this.node
    const directory = layout.release(url)
    const logs = layout.buildLogs(url)
    await mkdir(directory, { recursive: true })
    await mkdir(logs, { recursive: true, mode: 0o700 })
    const onLog = (text: string): void => appendToProfileLog(logs, text)
    noteInProfileLog(logs, 'Building the release.')
    try {
      const { message } = await runProfileProcess({ profile: url, directory, tools }, { runner, signal, onLog })
      noteInProfileLog(logs, 'It is built.')
      return message
    } catch (error) {
      noteInProfileLog(logs, describeError(error))
      throw error
    }
  }
}
