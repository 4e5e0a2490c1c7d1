import { mkdir } from 'node:fs/promises'
import { dirname, resolve } from 'node:path'
import { sha256 } from '#runtime/secrets'
import { writeAtomically } from '#runtime/system/atomic-write'
import { splitWords } from '../buildout/list-options.ts'
import { RawProfile, type RawSection } from '../buildout/loader.ts'
import { folderOf, plainHttpWarning, readText, resolveLocation } from '../buildout/locations.ts'
import { Resolver, type ResolverContext } from '../buildout/resolver.ts'
import { NotReady, type SourceLine, withSourceLine } from '../errors.ts'
import { fileText } from '../escaping/shell.ts'
import { isTainted, untaintPath } from '../escaping/taint.ts'
import { type Options, optionText, untaintOptions } from '../escaping/values.ts'
import type { InstanceContext, Part } from '../recipes/recipe.ts'
import { findRecipe } from '../recipes/registry.ts'
import { InstalledParts, type PartRecord, removePaths } from './installed-parts.ts'

/** How the run of `slapstack profile check` differs from a real run. */
export interface DryRun {
  runCommands: boolean
  /** Receives a part's error, so that the other parts are still tried. */
  onError(error: unknown): void
  onWrite(path: string, source: string): void
}

export interface EngineContext extends Omit<ResolverContext, 'install'> {
  directory: string
  instance?: InstanceContext
  log?(line: string): void
  warn?(sentence: string): void
  dryRun?: DryRun
}

/**
 * A profile that is being run. A profile can run another, as switch-softwaretype does, which is then a level deeper.
 */
interface Level {
  raw: RawProfile
  resolver: Resolver
  /** The prefix keeps the names of this profile's parts apart from those of the other levels. */
  prefix: string
}

/** A type's profile sees these sections of the profile that chose it. */
const PASSED_DOWN = ['slap-parameter', 'slap-configuration']
const MAX_LEVELS = 8

/** Installs the parts of a profile, and gives each recipe the `Part` through which it acts. */
class Engine {
  readonly waitingFor = new Set<string>()
  private readonly warnings = new Set<string>()
  /** The tainted text of the files that this run wrote, by path. A file on disk has lost its taint. */
  private readonly taintedFiles = new Map<string, string>()

  constructor(
    private readonly context: EngineContext,
    private readonly installed: InstalledParts,
  ) {}

  async profile(location: string, outer?: Level): Promise<void> {
    const raw = await RawProfile.load(location, (file) => this.read(file), this.context.predefined)
    const origin = raw.section('buildout')?.options.get('parts')?.origin ?? { location, line: 1 }
    const predefined = new Map([
      ...this.context.predefined,
      ...(outer ? await this.passedDown(outer, raw, origin) : []),
    ])
    const install: ResolverContext['install'] = (name, options, section) => this.install(level, name, options, section)
    const resolver = new Resolver(raw, { ...this.context, predefined, install })
    const level: Level = { raw, resolver, prefix: outer ? `${outer.prefix}/` : '' }
    if (level.prefix.length > MAX_LEVELS) throw new Error('profiles run each other in a circle.')

    for (const name of splitWords(optionText(await resolver.option('buildout:parts', 'buildout', origin)))) {
      try {
        await resolver.section(name, origin)
      } catch (error) {
        if (error instanceof NotReady) this.waitingFor.add(error.message)
        else if (this.context.dryRun) this.context.dryRun.onError(error)
        else throw error
      }
    }
  }

  private async passedDown(outer: Level, inner: RawProfile, origin: SourceLine): Promise<[string, Options][]> {
    const names = PASSED_DOWN.filter((name) => outer.raw.section(name) && !inner.section(name)?.options.has('recipe'))
    const sections: [string, Options][] = []
    for (const name of names) sections.push([name, await outer.resolver.section(name, origin)])
    return sections
  }

  private async install(level: Level, name: string, options: Options, section: RawSection): Promise<Options> {
    let digest = sha256(JSON.stringify(options))
    const key = level.prefix + name
    const record = this.installed.begin(key)
    const earlier = this.installed.earlier(key)
    const once: Part['once'] = (install, { update, inputs = '' } = {}) => {
      digest += inputs
      return this.once(record, earlier, digest, install, update)
    }
    const part = { ...this.part(level, name, options, section, record), once }
    this.context.log?.(`${earlier?.digest?.startsWith(digest) ? 'Updating' : 'Installing'} ${name}.`)
    try {
      const added = await findRecipe(optionText(options.recipe ?? '')).install(untaintOptions(options), part)
      record.digest = digest
      return added
    } catch (error) {
      throw withSourceLine(error, part.origin('recipe'), `[${name}]: `)
    }
  }

  private async once(
    record: PartRecord,
    earlier: PartRecord | undefined,
    digest: string,
    install: () => Promise<Options>,
    update?: () => Promise<void>,
  ): Promise<Options> {
    if (earlier?.digest === digest && earlier.result) {
      // The record is carried over first, so that a failed update does not cost the part what it installed.
      Object.assign(record, earlier)
      await update?.()
      return earlier.result
    }
    await removePaths(earlier?.paths ?? [])
    const result = await install()
    // The result is saved now, so that a crash later in the run does not cause a second installation.
    Object.assign(record, { digest, result })
    await this.installed.checkpoint()
    return result
  }

  private part(
    level: Level,
    name: string,
    taintedOptions: Options,
    section: RawSection,
    record: PartRecord,
  ): Omit<Part, 'once'> {
    const { directory, instance, dryRun } = this.context
    const { resolver } = level
    const home = section.options.get('recipe')?.origin ?? section.origin
    return {
      name,
      directory,
      instance,
      taintedOptions,
      mayRun: dryRun?.runCommands ?? true,
      origin: (option, of) => {
        const raw = section.options.get(option)
        return raw ? { ...raw.origin, line: of === 'text' ? raw.textLine : raw.origin.line } : home
      },
      locate: (reference) => resolveLocation(reference, folderOf(home.location)),
      path: (path) => this.path(path),
      read: (location, md5sum) => this.read(location, md5sum),
      onUnchecked: (url) => this.warnOfPlainHttp(url),
      own: (path) => void record.paths.push(path),
      write: async (path, content, mode, source) => {
        record.paths.push(path)
        if (source) dryRun?.onWrite(path, source)
        await this.write(path, content, mode)
      },
      option: (reference) => resolver.option(reference, name, home),
      section: (other) => resolver.section(other, home),
      substitute: (text, location) => resolver.substitute(text, name, { location, line: 1 }, { isTemplate: true }),
      runProfile: (location) => this.profile(location, level),
    }
  }

  /** A dry run that runs no commands must write only inside its own folder, so other paths are moved into it. */
  private path(tainted: string): string {
    const { directory, dryRun } = this.context
    const path = resolve(directory, untaintPath(tainted))
    const isOutside = !`${path}/`.startsWith(`${directory}/`)
    return dryRun && !dryRun.runCommands && isOutside ? resolve(directory, '.outside', `.${path}`) : path
  }

  private async read(location: string, md5sum?: string): Promise<string> {
    return this.taintedFiles.get(location) ?? readText(location, md5sum, (url) => this.warnOfPlainHttp(url))
  }

  private warnOfPlainHttp(url: string): void {
    const warning = plainHttpWarning(url)
    if (!warning || this.warnings.has(warning)) return
    this.warnings.add(warning)
    this.context.log?.(`Warning: ${warning}`)
    this.context.warn?.(warning)
  }

  private async write(path: string, content: string | Buffer, mode: number): Promise<void> {
    if (typeof content === 'string' && isTainted(content)) this.taintedFiles.set(path, content)
    await mkdir(dirname(path), { recursive: true })
    await writeAtomically(path, typeof content === 'string' ? fileText(content) : content, { mode })
  }
}

/** Installs the parts of a profile. Returns what they wait for, which is an empty list if the run is complete. */
export async function runProfile(location: string, context: EngineContext): Promise<string[]> {
  const installed = await InstalledParts.open(context.directory)
  const run = new Engine(context, installed)
  try {
    await run.profile(location)
  } catch (error) {
    await installed.save()
    throw error
  }
  if (run.waitingFor.size > 0) await installed.save()
  else for (const name of await installed.complete()) context.log?.(`Uninstalled ${name.replace(/^\/+/, '')}.`)
  return [...run.waitingFor]
}
