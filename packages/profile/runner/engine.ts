import { mkdir } from 'node:fs/promises'
import { dirname, resolve } from 'node:path'
import { sha256 } from '#runtime/secrets'
import { writeAtomically } from '#runtime/system/files'
import { wordsOf } from '../buildout/list-options.ts'
import { RawProfile, type RawSection } from '../buildout/loader.ts'
import { folderOf, plainHttpWarning, readText, resolveLocation } from '../buildout/locations.ts'
import { Resolver, type Surroundings } from '../buildout/resolver.ts'
import { located, NotReady, type Origin } from '../errors.ts'
import { fileText } from '../escaping/shell.ts'
import { isGuarded, plainPath } from '../escaping/taint.ts'
import { type Options, plainOptions, textOf } from '../escaping/values.ts'
import type { InstanceLink, Part } from '../recipes/recipe.ts'
import { findRecipe } from '../recipes/registry.ts'
import { Installed, type PartRecord, removePaths } from './installed-parts.ts'

/** What a check does differently from a real run. */
export interface Rehearsal {
  runCommands: boolean
  /** Takes a part's error, so that the other parts are still tried. */
  onError(error: unknown): void
  onWrite(path: string, source: string): void
}

export interface Setting extends Omit<Surroundings, 'install'> {
  directory: string
  link?: InstanceLink
  log?(line: string): void
  warn?(sentence: string): void
  rehearsal?: Rehearsal
}

interface Level {
  raw: RawProfile
  resolver: Resolver
  /** Keeps the parts of a profile apart from those of the profile that it runs. */
  prefix: string
}

/** A type's profile sees these sections of the profile that chose it. */
const PASSED_DOWN = ['slap-parameter', 'slap-configuration']
const MAX_LEVELS = 8

class Run {
  readonly waitingFor = new Set<string>()
  private readonly warnings = new Set<string>()
  /** The text of the files that this run wrote, where it holds a requester's. */
  private readonly guardedFiles = new Map<string, string>()

  constructor(
    private readonly setting: Setting,
    private readonly installed: Installed,
  ) {}

  async profile(location: string, outer?: Level): Promise<void> {
    const raw = await RawProfile.load(location, (file) => this.read(file), this.setting.given)
    const origin = raw.section('buildout')?.options.get('parts')?.origin ?? { location, line: 1 }
    const given = new Map([...this.setting.given, ...(outer ? await this.passedDown(outer, raw, origin) : [])])
    const install: Surroundings['install'] = (name, options, section) => this.install(level, name, options, section)
    const resolver = new Resolver(raw, { ...this.setting, given, install })
    const level: Level = { raw, resolver, prefix: outer ? `${outer.prefix}/` : '' }
    if (level.prefix.length > MAX_LEVELS) throw new Error('profiles run each other in a circle.')

    for (const name of wordsOf(textOf(await resolver.option('buildout:parts', 'buildout', origin)))) {
      try {
        await resolver.section(name, origin)
      } catch (error) {
        if (error instanceof NotReady) this.waitingFor.add(error.message)
        else if (this.setting.rehearsal) this.setting.rehearsal.onError(error)
        else throw error
      }
    }
  }

  private async passedDown(outer: Level, inner: RawProfile, origin: Origin): Promise<[string, Options][]> {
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
    this.setting.log?.(`${earlier?.digest?.startsWith(digest) ? 'Updating' : 'Installing'} ${name}.`)
    try {
      const added = await findRecipe(textOf(options.recipe ?? '')).install(plainOptions(options), part)
      record.digest = digest
      return added
    } catch (error) {
      throw located(error, part.origin('recipe'), `[${name}]: `)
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
      // Recorded first: an update that fails must not cost the part what it installed.
      Object.assign(record, earlier)
      await update?.()
      return earlier.result
    }
    await removePaths(earlier?.paths ?? [])
    const result = await install()
    // Saved now, so that a crash later in the run does not have it done twice.
    Object.assign(record, { digest, result })
    await this.installed.noteProgress()
    return result
  }

  private part(
    level: Level,
    name: string,
    guarded: Options,
    section: RawSection,
    record: PartRecord,
  ): Omit<Part, 'once'> {
    const { directory, link, rehearsal } = this.setting
    const { resolver } = level
    const home = section.options.get('recipe')?.origin ?? section.origin
    return {
      name,
      directory,
      link,
      guarded,
      mayRun: rehearsal?.runCommands ?? true,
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
        if (source) rehearsal?.onWrite(path, source)
        await this.write(path, content, mode)
      },
      option: (reference) => resolver.option(reference, name, home),
      section: (other) => resolver.section(other, home),
      substitute: (text, location) => resolver.substitute(text, name, { location, line: 1 }, { isTemplate: true }),
      runProfile: (location) => this.profile(location, level),
    }
  }

  /** A check keeps within its own folder. */
  private path(guarded: string): string {
    const { directory, rehearsal } = this.setting
    const path = resolve(directory, plainPath(guarded))
    const isOutside = !`${path}/`.startsWith(`${directory}/`)
    return rehearsal && !rehearsal.runCommands && isOutside ? resolve(directory, '.outside', `.${path}`) : path
  }

  private async read(location: string, md5sum?: string): Promise<string> {
    return this.guardedFiles.get(location) ?? readText(location, md5sum, (url) => this.warnOfPlainHttp(url))
  }

  private warnOfPlainHttp(url: string): void {
    const warning = plainHttpWarning(url)
    if (!warning || this.warnings.has(warning)) return
    this.warnings.add(warning)
    this.setting.log?.(`Warning: ${warning}`)
    this.setting.warn?.(warning)
  }

  private async write(path: string, content: string | Buffer, mode: number): Promise<void> {
    if (typeof content === 'string' && isGuarded(content)) this.guardedFiles.set(path, content)
    await mkdir(dirname(path), { recursive: true })
    await writeAtomically(path, typeof content === 'string' ? fileText(content) : content, { mode })
  }
}

/** Installs the parts of a profile. Returns what they wait for, which is nothing if the run is complete. */
export async function runProfile(location: string, setting: Setting): Promise<string[]> {
  const installed = await Installed.open(setting.directory)
  const run = new Run(setting, installed)
  try {
    await run.profile(location)
  } catch (error) {
    await installed.save()
    throw error
  }
  if (run.waitingFor.size > 0) await installed.save()
  else for (const name of await installed.complete()) setting.log?.(`Uninstalled ${name.replace(/^\/+/, '')}.`)
  return [...run.waitingFor]
}
