import { mkdir, mkdtemp, rm, stat } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { basename, dirname, join } from 'node:path'
import { describeError, errorCode } from '#runtime/errors'
import { programFile, readBuild } from '#runtime/installation'
import { unlessMissing } from '#runtime/system/files'
import type { TextMap } from '#types/common'
import type { ChildView, InstanceDetail } from '#types/instance'
import type { RunInput } from '#types/profile-run'
import type { InstanceRequest } from '#types/service'
import { instanceProfileIn, isWeb, readText, resolveLocation } from '../buildout/locations.ts'
import { MissingInstanceProfile, MissingParameter } from '../errors.ts'
import { formatViolations } from '../schemas/format-checks.ts'
import { schemaFile } from '../schemas/release-schemas.ts'
import { unknownParameters } from '../schemas/unknown-parameters.ts'
import { buildRelease } from './build-release.ts'
import { deployInstance } from './deploy-instance.ts'
import type { RunnerHooks } from './hooks.ts'

export interface CheckOptions {
  /** Without a type, every type is checked. */
  type?: string
  parameters: TextMap
  runCommands: boolean
}

export interface ReleaseCheckResult {
  types: string[]
  errors: string[]
  /** The notes hold warnings, and say what could not be checked. */
  notes: string[]
}

/** One deployment of a software type in a scratch partition. */
interface Attempt {
  type: string
  parameters: TextMap
  /** True for a type that nothing has requested, whose parameters are therefore unknown. */
  isUnrequested?: boolean
  /** The values that the deployed instance has published. */
  connection?: TextMap
}

const MAX_ATTEMPTS = 100
const PLACEHOLDER = 'unknown.invalid'

function detailOf({ type, parameters }: Attempt, release: string): InstanceDetail {
  return {
    guid: 'SOFTINST-1',
    rootGuid: 'SOFTINST-1',
    title: 'check',
    rootTitle: 'check',
    computer: 'COMP-1',
    partition: 'slappart0',
    address: '127.0.0.1',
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

/** Goes by the file's name. Failing that, a file that mentions an instance.cfg is taken for a software profile. */
async function isInstanceProfile(location: string): Promise<boolean> {
  const name = basename(location)
  if (/^(software|buildout)/.test(name)) return false
  return /^(instance|template)/.test(name) || !(await readText(location)).includes('instance.cfg')
}

/** Builds a release and deploys its types in a scratch folder, with no master and no services. */
class ReleaseCheck {
  private readonly errors = new Set<string>()
  private readonly notes = new Set<string>()
  /** Maps each file that the run wrote to the template that it was made from. */
  private readonly sources = new Map<string, string>()
  private readonly lackingParameters = new Set<Attempt>()
  private readonly offeredTypes = new Set<string>()
  private readonly attempts: Attempt[] = []
  private profile = ''

  constructor(
    private readonly location: string,
    private readonly scratch: string,
    private readonly options: CheckOptions,
  ) {}

  async run(): Promise<ReleaseCheckResult> {
    const { type, parameters } = this.options
    this.profile = (await isInstanceProfile(this.location)) ? this.location : ((await this.build()) ?? '')
    if (this.profile) {
      const first = { type: type ?? 'default', parameters }
      await this.reviewParameters(first)
      await this.deploy(first)
    }
    // The types that nothing requests come last.
    for (const offered of type ? [] : this.offeredTypes) {
      if (!this.attempts.some((attempt) => attempt.type === offered))
        await this.deploy({ type: offered, parameters: {}, isUnrequested: true })
    }
    for (const lacking of [...this.lackingParameters].filter(
      (one) => !one.isUnrequested || !this.attemptOf(one.type),
    )) {
      this.notes.add(`The type ${lacking.type} needs parameters: check it with --type and --param.`)
    }
    const named = (messages: Set<string>): string[] => [...new Set([...messages].map((text) => this.withSources(text)))]
    const tried = new Set(this.attempts.map((attempt) => attempt.type))
    const types = [...tried].filter((name) => this.offeredTypes.size === 0 || this.offeredTypes.has(name))
    return { types, errors: named(this.errors), notes: named(this.notes) }
  }

  private attemptOf(type: string): Attempt | undefined {
    return this.attempts.find((attempt) => attempt.type === type && !attempt.isUnrequested)
  }

  private async input(profile: string, directory: string): Promise<RunInput> {
    await mkdir(directory)
    return { profile, directory, tools: { program: programFile, node: process.execPath, build: readBuild().id } }
  }

  private async build(): Promise<string | undefined> {
    const directory = join(this.scratch, 'software')
    try {
      await buildRelease(await this.input(this.location, directory), this.hooks())
    } catch (error) {
      const mayNeedCommands = error instanceof MissingInstanceProfile && !this.options.runCommands
      const hint = mayNeedCommands ? ' If a command writes it, add --run-commands.' : ''
      if (this.errors.size === 0) this.errors.add(describeError(error) + hint)
    }
    return instanceProfileIn(directory)
  }

  /** Checks the parameters against the release's schema for their type. */
  private async reviewParameters({ type, parameters }: Attempt): Promise<void> {
    const schemas = await schemaFile(dirname(this.profile)).read()
    if (!schemas) return
    const kind = { type, shared: false }
    for (const { text } of formatViolations(schemas, kind, parameters)) this.errors.add(text)
    for (const warning of unknownParameters(schemas, kind, parameters)) this.notes.add(warning)
  }

  private async deploy(attempt: Attempt): Promise<void> {
    const directory = join(this.scratch, `partition-${this.attempts.length}`)
    this.attempts.push(attempt)
    const files = { keyFile: join(directory, 'key'), certFile: join(directory, 'crt'), caFile: join(directory, 'ca') }
    const instance = { ...files, masterUrl: 'https://localhost', detail: detailOf(attempt, this.location) }
    try {
      const input = { ...(await this.input(this.profile, directory)), instance }
      const { message, publication } = await deployInstance(input, instance, this.hooks(attempt))
      attempt.connection = publication.connection
      if (message) this.notes.add(message)
    } catch (error) {
      this.record(error, attempt)
    }
  }

  /** The first child of each type is deployed at once, so that its parent can pass on what it publishes. */
  private async request(title: string, request: InstanceRequest): Promise<ChildView> {
    const { release, type = 'default', shared, parameters = {} } = request
    const isOwn = release === this.location && !shared
    if (isOwn && !this.attemptOf(type) && this.attempts.length < MAX_ATTEMPTS) await this.deploy({ type, parameters })
    const connection = (isOwn && this.attemptOf(type)?.connection) || {}
    return { title, guid: 'SOFTINST-2', connection, healthy: true }
  }

  private hooks(attempt?: Attempt): RunnerHooks {
    return {
      certify: async () => undefined,
      onTypes: (types) => {
        for (const type of types) this.offeredTypes.add(type)
      },
      request: (title, request) => this.request(title, request),
      placeholder: PLACEHOLDER,
      warn: (sentence) => this.notes.add(sentence),
      dryRun: {
        runCommands: this.options.runCommands,
        onError: (error) => this.record(error, attempt),
        onWrite: (path, source) => this.sources.set(path, source),
      },
    }
  }

  private record(error: unknown, attempt: Attempt | undefined): void {
    // A release need not have a default type. Its other types are checked all the same.
    const lacksDefault = this.offeredTypes.size > 0 && !this.offeredTypes.has('default')
    if (attempt && attempt === this.attempts[0] && lacksDefault && !this.options.type) {
      this.notes.add('The release has no type default, so each request must name a type.')
      return
    }
    const isRefusal = errorCode(error) === 'BAD_PARAMETERS'
    const lacksParameters = attempt?.isUnrequested && (isRefusal || error instanceof MissingParameter)
    const refusesPlaceholder = isRefusal && JSON.stringify(attempt?.parameters ?? {}).includes(PLACEHOLDER)
    if (attempt && (lacksParameters || refusesPlaceholder)) this.lackingParameters.add(attempt)
    else this.errors.add(describeError(error))
  }

  /** Replaces the paths of rendered files by those of their templates, which are the files that the author knows. */
  private withSources(message: string): string {
    const [made, source] =
      [...this.sources].find(([path]) => message.includes(`${path},`) || message.startsWith(`${path} `)) ?? []
    if (!made || !source || source.startsWith(made)) return message
    return this.withSources(message.replaceAll(made, source))
  }
}

/** Checks a release. `reference` is its folder, its URL, its software.cfg, or an instance.cfg. */
export async function checkRelease(reference: string, options: CheckOptions): Promise<ReleaseCheckResult> {
  const location = resolveLocation(reference, process.cwd())
  const isFolder = !isWeb(location) && (await unlessMissing(stat(location)))?.isDirectory()
  const scratch = await mkdtemp(join(tmpdir(), 'slapstack-check-'))
  try {
    return await new ReleaseCheck(isFolder ? join(location, 'software.cfg') : location, scratch, options).run()
  } finally {
    await rm(scratch, { recursive: true, force: true })
  }
}
