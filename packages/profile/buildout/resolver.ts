import { MissingParameter, ProfileError, type SourceLine, withSourceLine } from '../errors.ts'
import { untaint } from '../escaping/taint.ts'
import { loadDump, type Options, optionText, type Value } from '../escaping/values.ts'
import { didYouMean } from '../suggest.ts'
import { splitWords } from './list-options.ts'
import type { RawOption, RawProfile, RawSection } from './loader.ts'
import { folderOf } from './locations.ts'
import { DEPENDENCIES } from './syntax.ts'

export interface ResolverContext {
  /**
   * The sections that the node supplies. Their values override the profile's, and a `recipe` among them is only data.
   */
  predefined: ReadonlyMap<string, Options>
  /** Installs a section that has a recipe, and returns the options that the recipe adds to it. */
  install(name: string, options: Options, raw: RawSection): Promise<Options>
  /** Is called before a section's value is handed out. Without `option`, the whole section is being used. */
  beforeUse?(section: string, option?: string): Promise<void>
}

const REFERENCE = /\$\$|\$\{([^}]*)\}/g
const MAX_TRAIL = 500
const MAX_VALUE_LENGTH = 64 * 1024 * 1024

/**
 * Gives options their values. A section with a recipe is installed when it is first referred to, so dependencies
 * come before their users. A value is substituted once, and never read as syntax again.
 */
export class Resolver {
  private readonly finished = new Map<string, Map<string, Value>>()
  private readonly failed = new Map<string, unknown>()
  private readonly open = new Map<string, { raw: RawSection; values: Map<string, Value> }>()
  /** The references that are being evaluated, outermost first. */
  private readonly trail: string[] = []
  /** Two sections may refer to each other's options, so only the trail from this index on can form a circle. */
  private trailStart = 0

  constructor(
    private readonly profile: RawProfile,
    private readonly context: ResolverContext,
  ) {}

  async section(name: string, from: SourceLine): Promise<Options> {
    if (this.open.has(name)) throw this.circle(`[${name}]`, from)
    await this.context.beforeUse?.(name)
    return Object.fromEntries(await this.finish(name, from))
  }

  /** Returns the value of `section:option`, or of `:option` in the section `current`. */
  async option(reference: string, current: string, from: SourceLine): Promise<Value> {
    const [sectionName, name, ...extra] = reference.split(':')
    if (!name || extra.length > 0) {
      const remedy = `Write "$\${${reference}}" to leave it for a shell or a later template.`
      throw new ProfileError(from, `"\${${reference}}" is not "\${section:option}". ${remedy}`)
    }
    const section = sectionName || current
    if (name === '_buildout_section_name_') return section
    if (name === '_profile_base_location_') {
      return folderOf((section === current ? from : (this.profile.section(section)?.origin ?? from)).location)
    }
    await this.context.beforeUse?.(section, name)
    const value = await this.lookUp(section, name, from)
    if (value === undefined) throw this.noOption(section, name, from)
    return value
  }

  /**
   * Fills in the references in a text. In a template, every "$$" becomes "$". In an option, only the "$$" before a "{"
   * does, so that a shell's "$$" stays.
   */
  async substitute(text: string, current: string, from: SourceLine, { isTemplate = false } = {}): Promise<Value> {
    let result = ''
    let position = 0
    let { line } = from
    for (const match of text.matchAll(REFERENCE)) {
      const [whole, reference] = match
      const before = text.slice(position, match.index)
      line += before.split('\n').length - 1
      const escaped = isTemplate || text[match.index + 2] === '{' ? '$' : '$$'
      const value =
        reference === undefined ? escaped : await this.option(reference, current, { ...from, line: Math.max(1, line) })
      if (whole === text) return value
      result += before + optionText(value)
      if (result.length > MAX_VALUE_LENGTH) throw new ProfileError(from, 'this value grows past 64 MiB.')
      position = match.index + whole.length
    }
    return result + text.slice(position)
  }

  private async lookUp(section: string, name: string, from: SourceLine): Promise<Value | undefined> {
    const open = this.open.get(section)
    if (!open) return (await this.finish(section, from)).get(name)
    const raw = open.raw.options.get(name)
    if (raw && !open.values.has(name)) open.values.set(name, await this.evaluate(section, name, raw))
    return open.values.get(name)
  }

  private async evaluate(section: string, name: string, { text, origin, textLine }: RawOption): Promise<Value> {
    const reference = `${section}:${name}`
    if (this.trail.includes(reference, this.trailStart)) throw this.circle(reference, origin)
    if (this.trail.length > MAX_TRAIL) throw new ProfileError(origin, `references are nested deeper than ${MAX_TRAIL}.`)
    this.trail.push(reference)
    try {
      const dump = loadDump(text)
      return dump ? dump.value : await this.substitute(text, section, { ...origin, line: textLine })
    } catch (error) {
      throw withSourceLine(error, origin)
    } finally {
      this.trail.pop()
    }
  }

  private async finish(name: string, from: SourceLine): Promise<Map<string, Value>> {
    const known = this.finished.get(name)
    if (known) return known
    if (this.failed.has(name)) throw this.failed.get(name)
    const predefined = this.context.predefined.get(name)
    const raw = this.profile.section(name) ?? (predefined && { origin: from, options: new Map() })
    if (!raw) {
      const names = [...this.profile.names, ...this.context.predefined.keys()]
      throw new ProfileError(from, `there is no section [${name}].${didYouMean(name, names)}`)
    }

    const values = new Map(Object.entries(predefined ?? {}))
    this.open.set(name, { raw, values })
    const outerStart = this.trailStart
    this.trailStart = this.trail.length
    try {
      for (const option of [...raw.options.keys()].sort()) await this.lookUp(name, option, from)
      await this.finishDependencies(raw, values)
      const isPart = !predefined && values.get('recipe')
      const added = isPart ? await this.context.install(name, Object.fromEntries(values), raw) : {}
      for (const [option, value] of Object.entries(added)) values.set(option, value)
    } catch (error) {
      this.failed.set(name, error)
      throw error
    } finally {
      this.open.delete(name)
      this.trailStart = outerStart
    }
    this.finished.set(name, values)
    return values
  }

  private async finishDependencies(raw: RawSection, values: Map<string, Value>): Promise<void> {
    const { origin } = raw.options.get(DEPENDENCIES) ?? {}
    if (!origin) return
    for (const name of splitWords(optionText(values.get(DEPENDENCIES) ?? ''))) await this.section(name, origin)
    values.delete(DEPENDENCIES)
  }

  private noOption(section: string, name: string, from: SourceLine): ProfileError {
    const open = this.open.get(section)
    const known = [...(this.finished.get(section) ?? open?.raw.options ?? []).keys()].map((key) => untaint(String(key)))
    const hint = didYouMean(name, known)
    const message = `the section [${section}] has no option "${name}".`
    if (section !== 'slap-parameter' && !name.startsWith('configuration.'))
      return new ProfileError(from, message + hint)
    return new MissingParameter(from, `${message}${hint || ' Request it with that parameter, or give it a default.'}`)
  }

  private circle(last: string, origin: SourceLine): ProfileError {
    return new ProfileError(origin, `references go in a circle: ${[...this.trail, last].join(' -> ')}.`)
  }
}
