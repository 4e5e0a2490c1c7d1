import { mkdir, mkdtemp, rm, stat } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { describeError, errorCode } from '#runtime/errors'
import { programFile, readBuild } from '#runtime/installation'
import { unlessMissing } from '#runtime/system/files'
import type { TextMap } from '#types/common'
import type { ChildView, InstanceDetail } from '#types/instance'
import type { RunOrder } from '#types/profile-run'
import type { InstanceRequest } from '#types/service'
import { instanceProfileIn, isWeb, readText, resolveLocation } from '../buildout/locations.ts'
import { MissingParameter } from '../errors.ts'
import { formatViolations } from '../schemas/formats.ts'
import { schemaFile } from '../schemas/load.ts'
import { unknownParameters } from '../schemas/unknown-parameters.ts'
import { build, deploy, type Helper } from './deploy-instance.ts'

export interface CheckOptions {
  /** By default, every type. */
  type?: string
  parameters: TextMap
  runCommands: boolean
}

export interface Findings {
  types: string[]
  errors: string[]
  /** What could not be checked. */
  notes: string[]
}

interface Trial {
  type: string
  parameters: TextMap
  /** True for a type that nothing has requested, whose parameters are therefore unknown. */
  isGuess?: boolean
  /** What it has published. */
  connection?: TextMap
}

const MAX_TRIALS = 100
const STAND_IN = 'unknown.invalid'

function detailOf({ type, parameters }: Trial, release: string): InstanceDetail {
  const names = { guid: 'SOFTINST-1', rootGuid: 'SOFTINST-1', title: 'check', rootTitle: 'check' }
  const place = { computer: 'COMP-1', partition: 'slappart0', address: '127.0.0.1' }
  return {
    ...names,
    ...place,
    born: 0,
    release,
    type,
    parameters,
    state: 'started',
    message: '',
    children: [],
    hosted: [],
    stoppedHosted: [],
  }
}

/** Where the name does not tell, a release is the file that speaks of an instance.cfg. */
async function isInstanceProfile(location: string): Promise<boolean> {
  const name = basename(location)
  if (/^(software|buildout)/.test(name)) return false
  return /^(instance|template)/.test(name) || !(await readText(location)).includes('instance.cfg')
}

/** Builds a release and deploys its types in a scratch folder, with no master and no services. */
class Check {
  private readonly errors = new Set<string>()
  private readonly notes = new Set<string>()
  private readonly sources = new Map<string, string>()
  private readonly lacking = new Set<Trial>()
  private readonly offered = new Set<string>()
  private readonly trials: Trial[] = []
  private profile = ''

  constructor(
    private readonly location: string,
    private readonly scratch: string,
    private readonly options: CheckOptions,
  ) {}

  async run(): Promise<Findings> {
    const { type, parameters } = this.options
    this.profile = (await isInstanceProfile(this.location)) ? this.location : ((await this.build()) ?? '')
    if (this.profile) {
      const first = { type: type ?? 'default', parameters }
      await this.reviewParameters(first)
      await this.deploy(first)
    }
    // The types that nothing requests come last.
    for (const offered of type ? [] : this.offered) {
      if (!this.trials.some((trial) => trial.type === offered))
        await this.deploy({ type: offered, parameters: {}, isGuess: true })
    }
    for (const lacking of [...this.lacking].filter((one) => !one.isGuess || !this.trialOf(one.type))) {
      this.notes.add(`The type ${lacking.type} needs parameters: check it with --type and --param.`)
    }
    const named = (messages: Set<string>): string[] => [...new Set([...messages].map((text) => this.withSources(text)))]
    const types = [...new Set(this.trials.map((trial) => trial.type))]
    return { types, errors: named(this.errors), notes: named(this.notes) }
  }

  private trialOf(type: string): Trial | undefined {
    return this.trials.find((trial) => trial.type === type && !trial.isGuess)
  }

  private async order(profile: string, directory: string): Promise<RunOrder> {
    await mkdir(directory)
    return { profile, directory, tools: { program: programFile, node: process.execPath, build: readBuild().id } }
  }

  private async build(): Promise<string | undefined> {
    const directory = join(this.scratch, 'software')
    try {
      await build(await this.order(this.location, directory), this.helper())
    } catch (error) {
      const hint = this.options.runCommands ? '' : ' If a command writes it, add --run-commands.'
      if (this.errors.size === 0) this.errors.add(describeError(error).replace(/(?<=wrote no .*)$/, hint))
    }
    return instanceProfileIn(directory)
  }

  /** With no type given, the parameters are those of the default one. */
  private async reviewParameters({ type, parameters }: Trial): Promise<void> {
    const schemas = await schemaFile(dirname(this.profile)).read()
    if (!schemas) return
    const kind = { type, shared: false }
    for (const { text } of formatViolations(schemas, kind, parameters)) this.errors.add(text)
    for (const warning of unknownParameters(schemas, kind, parameters)) this.notes.add(warning)
  }

  private async deploy(trial: Trial): Promise<void> {
    const directory = join(this.scratch, `partition-${this.trials.length}`)
    this.trials.push(trial)
    const files = { keyFile: join(directory, 'key'), certFile: join(directory, 'crt'), caFile: join(directory, 'ca') }
    const instance = { ...files, masterUrl: 'https://localhost', detail: detailOf(trial, this.location) }
    try {
      const order = { ...(await this.order(this.profile, directory)), instance }
      const { message, publication } = await deploy(order, instance, this.helper(trial))
      trial.connection = publication.connection
      if (message) this.notes.add(message)
    } catch (error) {
      this.record(error, trial)
    }
  }

  /** The first child of each type is deployed at once, so that its parent can pass on what it publishes. */
  private async request(title: string, request: InstanceRequest): Promise<ChildView> {
    const { release, type = 'default', shared, parameters = {} } = request
    const isOwn = release === this.location && !shared
    if (isOwn && !this.trialOf(type) && this.trials.length < MAX_TRIALS) await this.deploy({ type, parameters })
    const connection = (isOwn && this.trialOf(type)?.connection) || {}
    return { title, guid: 'SOFTINST-2', connection, healthy: true }
  }

  private helper(trial?: Trial): Helper {
    return {
      certify: async () => undefined,
      onTypes: (types) => {
        for (const type of types) this.offered.add(type)
      },
      request: (title, request) => this.request(title, request),
      standIn: STAND_IN,
      warn: (sentence) => this.notes.add(sentence),
      rehearsal: {
        runCommands: this.options.runCommands,
        onError: (error) => this.record(error, trial),
        onWrite: (path, source) => this.sources.set(path, source),
      },
    }
  }

  private record(error: unknown, trial: Trial | undefined): void {
    const isRefusal = errorCode(error) === 'BAD_PARAMETERS'
    const lacksParameters = trial?.isGuess && (isRefusal || error instanceof MissingParameter)
    const refusesStandIn = isRefusal && JSON.stringify(trial?.parameters ?? {}).includes(STAND_IN)
    if (trial && (lacksParameters || refusesStandIn)) this.lacking.add(trial)
    else this.errors.add(describeError(error))
  }

  /** The author knows the templates, and not the files made of them. */
  private withSources(message: string): string {
    const [made, source] =
      [...this.sources].find(([path]) => message.includes(`${path},`) || message.startsWith(`${path} `)) ?? []
    if (!made || !source || source.startsWith(made)) return message
    return this.withSources(message.replaceAll(made, source))
  }
}

/** `reference` is a release's folder, URL or software.cfg, or an instance.cfg. */
export async function checkRelease(reference: string, options: CheckOptions): Promise<Findings> {
  const given = resolveLocation(reference, process.cwd())
  const isFolder = !isWeb(given) && (await unlessMissing(stat(given)))?.isDirectory()
  const scratch = await mkdtemp(join(tmpdir(), 'slapstack-check-'))
  try {
    return await new Check(isFolder ? join(given, 'software.cfg') : given, scratch, options).run()
  } finally {
    await rm(scratch, { recursive: true, force: true })
  }
}
